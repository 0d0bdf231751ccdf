"""Resolution of `from` references, by which a scenario block includes a file or a built-in."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.io.documents import read_document, read_document_among
from telcocdn.formats.io.schema import check_version
from telcocdn.formats.logs import LOG_FORMATS
from telcocdn.formats.networks import Network, Options, is_network, read_network
from telcocdn.formats.networks.detection import NETWORK_FORMATS
from telcocdn.formats.scenario.assumptions import Assumptions
from telcocdn.formats.scenario.background_file import apply_with_background, with_background_path
from telcocdn.formats.scenario.demand_files import demand_kind, with_absolute_paths
from telcocdn.formats.scenario.lookup import locate, locate_network
from telcocdn.formats.scenario.named_files import with_listed_traces
from telcocdn.formats.scenario.overrides import override_path
from telcocdn.formats.scenario.topology import DEFAULTS

SCENARIO_VERSION = 1

_BLOCKS = ("topology", "catalog", "demand", "viewing")
_MAX_HOPS = 10


def followed(
    document: dict[str, Any], source: str | Path, folder: Path, overrides: Iterable[str]
) -> dict[str, Any]:
    """Return the document with the overrides applied, and its references followed.

    An override normally changes the included content. If `from` names a network in a third-party
    format, the override is put next to `from` instead, so that it can set import options. Demand
    tables, logs and bandwidth traces are not inlined; their paths are made absolute.
    """
    unread: dict[str, tuple[object, Path]] = dict.fromkeys(_BLOCKS, (source, folder))
    assumed = Assumptions()

    def follow(key: str) -> dict[str, Any]:
        if key not in document:
            return document
        with at(unread[key][0]):
            return document | {key: _inline(key, document[key], unread[key][1], _MAX_HOPS, assumed)}

    for override in overrides:
        key, *inner = override_path(override)
        reference = _reference(document.get(key))
        beside = key == "topology" and _goes_beside(inner, reference, unread[key])
        if beside:
            document = document | {key: reference}
        elif key in unread and inner:
            document = follow(key)
        with at(f"--set {override}"):
            document = apply_with_background(document, override)
        if key == "topology":
            assumed.give([".".join(inner)])
        if key in unread and not beside:
            unread[key] = f"--set {override}", Path()
    for key in _BLOCKS:
        document = follow(key)
    assumed.warn(document.get("topology"))
    return document


def read_topology_document(path: Path) -> dict[str, Any]:
    """Read a scenario or its `topology` block, and refuse other programs' YAML and JSON."""
    document = read_document_among(path, NETWORK_FORMATS)
    if isinstance(block := document.get("topology", document), dict):
        own = {"from", "sites", "ingress", "background", "version", *DEFAULTS}
        if not block.keys() & own and ("links" not in block or "nodes" in block):
            raise InputError(f"{path}: has no `sites`; {NETWORK_FORMATS}")
    return document


def _reference(block: Any) -> Any:
    return {"from": block} if isinstance(block, str) and block else block


def _goes_beside(keys: list[str], block: Any, origin: tuple[object, Path]) -> bool:
    if not (keys and isinstance(block, dict) and "from" in block):
        return False
    if keys[0] in ("from", "sites", "links") or (keys[0] == "ingress" and keys[1:]):
        return False
    with at(origin[0]), at("topology"):
        return is_network(locate_network(str(block["from"]), origin[1]), block)


def _inline(key: str, block: Any, folder: Path, hops_left: int, assumed: Assumptions) -> Any:
    if not isinstance(block := _reference(block), dict):
        return block
    if key == "demand":
        block = with_absolute_paths(block, folder)
    if key == "viewing":
        block = with_listed_traces(block, folder)
    if key == "topology":
        block = with_background_path(block, folder)
    if "from" not in block:
        return block
    changes = {name: value for name, value in block.items() if name != "from"}
    with at(key):
        if not hops_left:
            raise InputError(f"files refer to each other in a circle, or over {_MAX_HOPS} deep")
        path = (locate_network if key == "topology" else locate)(str(block["from"]), folder)
        if key == "demand" and (kind := demand_kind(path)):
            return with_absolute_paths({kind: str(path)}, Path()) | changes
        if key == "topology" and is_network(path, changes):
            return _imported(str(block["from"]), read_network(path, changes), changes, assumed)
        if key == "demand":
            other = read_document_among(path, f"it is no demand table, and {LOG_FORMATS}")
        else:
            other = read_topology_document(path) if key == "topology" else read_document(path)
        if "version" in other:
            with at(path):
                check_version(other, "scenario", SCENARIO_VERSION)
    bare = {name: value for name, value in other.items() if name != "version"}
    if key == "viewing" and "topology" in other:
        bare = {}
    base = _inline(key, other.get(key, bare), path.parent, hops_left - 1, assumed)
    if key == "topology":
        assumed.give(changes)
    return _without_overridden(base, changes) | changes if isinstance(base, dict) else base


def _imported(
    name: str, network: Network, given: dict[str, Any], assumed: Assumptions
) -> dict[str, Any]:
    """Apply the user's keys to an imported network."""
    changes = {key: value for key, value in given.items() if key not in Options.model_fields}
    for key in changes.keys() - {"sites", "links", "ingress", "background", *DEFAULTS}:
        raise unknown("key", key, [*Options.model_fields, "ingress", *DEFAULTS])
    assumed.start(name, network)
    assumed.give(changes)
    return _without_overridden(network.block, changes) | changes


def _without_overridden(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Make defaults such as `storage`, when set next to `from`, apply to every included entry."""
    base = dict(base)
    if changes.keys() & {"watch", "mix"}:
        base = {key: value for key, value in base.items() if key not in ("watch", "mix")}
    for default, (entries, key) in DEFAULTS.items():
        if default in changes and isinstance(base.get(entries), list):
            base[entries] = [
                {k: v for k, v in entry.items() if k != key} if isinstance(entry, dict) else entry
                for entry in base[entries]
            ]
        new = changes.get(entries)
        if isinstance(new, list) and all(isinstance(each, dict) and key in each for each in new):
            base.pop(default, None)
    return base
