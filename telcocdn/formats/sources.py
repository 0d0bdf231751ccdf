"""Finding scenario files, and following blocks that name another file or a built-in."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.documents import read_document
from telcocdn.formats.schema import check_version
from telcocdn.formats.topology import DEFAULTS

SCENARIO_VERSION = 1

_BLOCKS = ("topology", "catalog", "demand")
_MAX_HOPS = 10


def built_ins() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(str(files("topologies"))).glob("*.yaml"))}


def locate(name: str, folder: Path) -> Path:
    """Return the file that a name stands for. A file wins over a built-in, a folder does not."""
    path, known = folder / name, built_ins()
    try:
        if name in known and not path.is_file():
            return known[name]
        if path.exists():
            return path
    except OSError as error:
        raise InputError(f"{name:.200}: cannot be read: {error.strerror}") from None
    if path.suffix or "/" in name:
        raise InputError(f"{path}: no such file")
    raise unknown("file or built-in scenario", name, known)


def inline_blocks(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the scenario with each block's reference replaced by what it refers to."""
    named = [key for key in _BLOCKS if key in document]
    return document | {key: _inline(key, document[key], folder, _MAX_HOPS) for key in named}


def _inline(key: str, block: Any, folder: Path, hops_left: int) -> Any:
    if isinstance(block, str) and block:
        block = {"from": block}
    if not isinstance(block, dict) or "from" not in block:
        return block
    with at(key):
        if not hops_left:
            raise InputError(f"files refer to each other in a circle, or over {_MAX_HOPS} deep")
        path = locate(str(block["from"]), folder)
        other = read_document(path)
        if "version" in other:
            with at(path):
                check_version(other, "scenario", SCENARIO_VERSION)
    bare = {name: value for name, value in other.items() if name != "version"}
    base = _inline(key, other.get(key, bare), path.parent, hops_left - 1)
    if not isinstance(base, dict):
        return base
    changes = {name: value for name, value in block.items() if name != "from"}
    return _without_overridden(base, changes) | changes


def _without_overridden(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Make `storage` and its kin, when set beside `from`, apply to every inherited entry."""
    base = dict(base)
    for default, (entries, key) in DEFAULTS.items():
        if default in changes and isinstance(base.get(entries), list):
            base[entries] = [
                {k: v for k, v in entry.items() if k != key} if isinstance(entry, dict) else entry
                for entry in base[entries]
            ]
    return base
