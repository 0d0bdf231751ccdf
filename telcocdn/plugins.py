"""Finding planners, objectives and commands by name, from this package or any other."""

from importlib.metadata import entry_points
from typing import Any

from telcocdn.errors import unknown


def plugin_names(kind: str) -> list[str]:
    return list(dict.fromkeys(point.name for point in entry_points(group=f"telcocdn.{kind}s")))


def load_plugin(kind: str, name: str) -> Any:
    for point in entry_points(group=f"telcocdn.{kind}s", name=name):
        return point.load()
    raise unknown(kind, name, plugin_names(kind))
