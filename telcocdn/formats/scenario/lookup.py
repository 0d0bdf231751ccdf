"""Resolution of a name to a file: the user's own, a built-in scenario or a topohub network."""

from importlib.resources import files
from pathlib import Path

from telcocdn.errors import InputError, unknown
from telcocdn.formats.networks.node_link import topohub_files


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


def locate_network(name: str, folder: Path) -> Path:
    """Like `locate`, but also search topohub, where a name's last part is enough if unique."""
    try:
        return locate(name, folder)
    except InputError:
        wanted, hub = (
            name.casefold().removeprefix("topohub:").removeprefix("topohub/"),
            topohub_files(),
        )
        if Path(name).suffix:
            raise
    found = [key for key in hub if f"/{key.casefold()}".endswith(f"/{wanted}")]
    if len(found) > 1:
        raise InputError(f"{name!r} could be {' or '.join(found[:5])}; write it in full")
    if not found:
        short = [] if "/" in name else [key.rpartition("/")[2] for key in hub]
        raise unknown("file, built-in or topohub network", name, [*built_ins(), *short, *hub])
    return hub[found[0]]
