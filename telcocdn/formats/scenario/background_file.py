"""Path resolution for the file that `topology.background` names, in scenarios and in `--set`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError
from telcocdn.formats.scenario.background import long_form
from telcocdn.formats.scenario.lookup import locate_network
from telcocdn.formats.scenario.overrides import apply_override, override_path


def with_background_path(topology: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return a `topology` block whose background file, if it has one, has an absolute path."""
    block = long_form(topology.get("background"))
    if not (isinstance(block, dict) and isinstance(name := block.get("from"), str)):
        return topology
    path = folder / name
    with suppress(InputError, ValueError):  # An override may yet replace a missing file.
        path = locate_network(name, folder)
    return topology | {"background": block | {"from": str(path.absolute())}}


def apply_with_background(document: dict[str, Any], override: str) -> dict[str, Any]:
    """Apply any override. One of the background may set a key that its short forms lack."""
    keys, topology = override_path(override), document.get("topology")
    if keys[:2] != ["topology", "background"] or not isinstance(topology, dict):
        return apply_override(document, override)
    if keys[2:] and not keys[2].isdecimal():
        block = long_form(topology.get("background")) or {}
        document = document | {"topology": topology | {"background": block}}
    document = apply_override(document, override)
    if keys[2:] not in ([], ["from"]):
        return document
    return document | {"topology": with_background_path(document["topology"], Path())}
