"""Path resolution and type detection for the tables and logs that a `demand` block names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import starts_as_yaml
from telcocdn.formats.io.text import first_lines, plain_suffix
from telcocdn.formats.logs import LOG_FORMATS, is_log
from telcocdn.formats.scenario.demand_table import is_demand_table
from telcocdn.formats.scenario.named_files import matching, trace_files

_DEMAND_FILES = ("trace", "table", "prefixes", "manifests")


def with_absolute_paths(block: dict[str, Any], folder: Path) -> dict[str, Any]:
    return block | {
        key: _absolute(key, block[key], folder) for key in _DEMAND_FILES if key in block
    }


def demand_files(document: Mapping[str, Any]) -> list[Path]:
    """Return the files and folders that a scenario still names after `followed`."""
    block = document["demand"] if isinstance(document.get("demand"), dict) else {}
    named = [block[key] for key in _DEMAND_FILES if isinstance(block.get(key), str | list)]
    topology = document.get("topology")
    if isinstance(topology, dict) and isinstance(background := topology.get("background"), dict):
        named += [[background["from"]]] if background.get("from") else []
    paths = [Path(str(n)) for each in named for n in ([each] if isinstance(each, str) else each)]
    return paths + trace_files(document)


def demand_kind(path: Path) -> str:
    """Return `table` or `trace`, or '' for a document."""
    if plain_suffix(path) in (".yaml", ".yml") or not path.is_file():
        return ""
    with at(path):
        if plain_suffix(path) == ".json" and not _is_json_lines(path):
            return ""
        if starts_as_yaml(path, start := first_lines(path)):
            return ""
        if is_demand_table(start):
            return "table"
        if is_log(start):
            return "trace"
        if plain_suffix(path) in (".csv", ".tsv", ".log"):
            raise InputError(
                "neither a log, a trace (time, object) nor a demand table (site, and rate or "
                "viewers); to map its columns, name it under `trace` or `table`, with `columns`; "
                + LOG_FORMATS
            )
    return ""


def _is_json_lines(path: Path) -> bool:
    """Return whether a .json file is a log. A JSON document may exceed the limit on line length."""
    try:
        return is_log(first_lines(path))
    except InputError:
        return False


def _absolute(key: str, given: Any, folder: Path) -> Any:
    if key != "trace":
        return str((folder / given).absolute()) if isinstance(given, str) else given
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        return given
    return list(dict.fromkeys(path for name in names for path in matching(name, folder)))
