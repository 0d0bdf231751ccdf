"""File type detection for `telcocdn init`: network, catalog, demand table, log or prefixes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import read_document_among
from telcocdn.formats.io.foreign import foreign_format
from telcocdn.formats.io.table import has_header
from telcocdn.formats.io.text import NotTextError, first_lines, plain_suffix
from telcocdn.formats.logs import LOG_FORMATS, LogOptions
from telcocdn.formats.manifests.presentation import MANIFEST_SUFFIXES
from telcocdn.formats.networks import is_network, is_plainly_network
from telcocdn.formats.networks.detection import NETWORK_FORMATS
from telcocdn.formats.networks.link_table import LINKS
from telcocdn.formats.scenario.demand_files import demand_kind
from telcocdn.formats.scenario.lookup import built_ins, locate_network
from telcocdn.formats.viewer_prefixes import PREFIXES

_FORMATS = f"{NETWORK_FORMATS}; {LOG_FORMATS}"
_ONE_OF = {
    "topology": "a network",
    "catalog": "a catalog",
    "manifests": "an origin's folder",
    "table": "a demand table",
    "prefixes": "a table of prefixes",
}


def by_kind(
    names: Sequence[str], options: LogOptions, keys: dict[str, Any]
) -> dict[str, list[str]]:
    given: dict[str, list[str]] = {}
    for name in names:
        given.setdefault(kind := _kind(name, options, keys), []).append(name)
        if kind in _ONE_OF and len(given[kind]) > 1:
            raise InputError(f"{given[kind][0]} and {name} are both {_ONE_OF[kind]}; give one")
    if "table" in given and "trace" in given:
        raise InputError("a demand table and a log both give the demand; leave one out")
    return given


def _kind(name: str, options: LogOptions, keys: dict[str, Any]) -> str:
    path = locate_network(name, Path())
    if path.is_dir():
        return "manifests"
    if plain_suffix(path) in MANIFEST_SUFFIXES:
        raise InputError(f"{name}: give the origin's folder, in which the manifests' URLs start")
    if name in built_ins() or not Path(name).exists():
        return "topology"
    if plain_suffix(path) != ".json":
        if is_plainly_network(path, []):  # Its first line may be too long to read as a line.
            return "topology"
        with at(name):
            if is_plainly_network(path, start := _start(path)):
                return "topology"
            if has_header(start, PREFIXES):
                return "prefixes"
            if isinstance(keys.get("columns"), dict) and has_header(
                start, LINKS, _titles(keys["columns"])
            ):
                return "topology"
    try:
        if kind := demand_kind(path):
            return kind
    except InputError:
        if is_network(path, {}, by_name=False):
            return "topology"
        if options.columns:
            return "table" if {"rate", "viewers"} & options.columns.keys() else "trace"
        raise InputError(
            f"{name}: its header fits no table of links (a, b), demand (site, and rate or "
            "viewers), requests (time, object) or prefixes (prefix, site), and it is no "
            "access log; rename its columns, or map those of the demand with --column; " + _FORMATS
        ) from None
    if is_network(path, {}):
        return "topology"
    if options.columns and plain_suffix(path) not in (".json", ".yaml", ".yml"):
        return "trace"
    document = read_document_among(path, _FORMATS)
    for kind, entries in ("topology", "sites"), ("catalog", "videos"):
        if document.keys() & {kind, entries}:
            return kind
    raise InputError(f"{name}: holds neither a topology nor a catalog; {_FORMATS}")


def _start(path: Path) -> list[str]:
    """Return a file's first lines, unless they show a format that is not read."""
    try:
        start = first_lines(path)
    except NotTextError as error:
        raise InputError(f"{error}; {_FORMATS}") from None
    if name := foreign_format(start):
        raise InputError(f"this is {name}; {_FORMATS}")
    return start


def _titles(columns: dict[str, Any]) -> dict[str, str]:
    return {name: str(title) for name, title in columns.items()}
