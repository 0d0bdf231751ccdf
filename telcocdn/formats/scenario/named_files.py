"""The data files that a scenario names and does not include: tables, logs and bandwidth traces."""

import glob
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError

_NO_TRACES = (".", "readme", "license", "licence")


def matching(name: str, folder: Path) -> Iterator[str]:
    """Yield the absolute paths that a name matches, where `*` is a wildcard."""
    pattern = "*".join(map(glob.escape, name.split("*")))
    found = glob.glob(pattern, root_dir=folder) if "*" in name and "\0" not in name else []  # noqa: PTH207
    return (str((folder / each).absolute()) for each in sorted(found) or [name])


def with_listed_traces(viewing: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return a `viewing` block in which each bandwidth trace has its own absolute path."""

    def listed(kind: Any) -> Any:
        if not (isinstance(kind, dict) and "trace" in kind):
            return kind
        return kind | {
            "trace": [t for entry in _all(kind["trace"]) for t in _traces(entry, folder)]
        }

    if "access" not in viewing:
        return viewing
    given = viewing["access"]
    return viewing | {"access": [*map(listed, given)] if isinstance(given, list) else listed(given)}


def trace_files(document: Mapping[str, Any]) -> list[Path]:
    """Return the files of a scenario's bandwidth traces, after `with_listed_traces`."""
    viewing = document.get("viewing")
    kinds = _all(viewing.get("access")) if isinstance(viewing, dict) else []
    entries = (
        entry for kind in kinds if isinstance(kind, dict) for entry in _all(kind.get("trace"))
    )
    return [Path(entry) for entry in entries if isinstance(entry, str)]


def _all(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _traces(entry: Any, folder: Path) -> Iterator[Any]:
    if not isinstance(entry, str):
        yield entry
        return
    if not entry or "\0" in entry:
        raise InputError(f"viewing.access: {entry!r:.200} is not the name of a trace's file")
    for path in matching(entry, folder):
        # Unlike Path.is_dir, this raises no error for a name that is too long.
        yield from _traces_in(Path(path)) if os.path.isdir(path) else [path]  # noqa: PTH112


def _traces_in(folder: Path) -> list[str]:
    try:
        files = [path for path in sorted(folder.iterdir()) if path.is_file()]
    except OSError as error:
        raise InputError(f"viewing.access: {folder}: cannot be read: {error.strerror}") from None
    if found := [str(path) for path in files if not path.name.lower().startswith(_NO_TRACES)]:
        return found
    raise InputError(f"viewing.access: {folder}: has no files; name the folder with the traces")
