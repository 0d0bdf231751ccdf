"""Plugins, such as planners, eviction policies and adaptation rules, in packages or a file."""

import json
import os
import sys
import traceback
from collections.abc import Callable, Iterable
from hashlib import sha256
from importlib.metadata import entry_points
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

from telcocdn.errors import InputError, RunError, unknown

_FILES_VARIABLE = "TELCOCDN_PLUGIN_FILES"

_Planner = TypeVar("_Planner", bound=Callable[..., Any])
_own_planners: dict[str, Callable[..., Any]] = {}
_own: dict[str, dict[str, Any]] = {"planner": _own_planners, "eviction": {}, "rule": {}}
_loaded: dict[str, str] = {}


class PluginFile(NamedTuple):
    """A user's Python file of plugins: its path and source text."""

    path: str
    source: str


def planner(function: _Planner) -> _Planner:
    """Register a function from a scenario to a plan as a planner, under the function's name."""
    register("planner", function.__name__, function)
    return function


def register(kind: str, name: str, plugin: object) -> None:
    """Add a user's own plugin, under a name that no installed package has taken."""
    if name in _installed(kind):
        article = "an" if kind[0] in "aeiou" else "a"
        raise InputError(f"there is {article} {kind} {name!r} already; choose another name")
    _own[kind][name] = plugin


def _installed(kind: str) -> list[str]:
    return list(dict.fromkeys(point.name for point in entry_points(group=f"telcocdn.{kind}s")))


def plugin_names(kind: str) -> list[str]:
    return _installed(kind) + list(_own.get(kind, ()))


def load_plugin(kind: str, name: str) -> Any:
    if name in _own.get(kind, ()):
        return _own[kind][name]
    for point in entry_points(group=f"telcocdn.{kind}s", name=name):
        return point.load()
    raise unknown(kind, name, plugin_names(kind))


def use_plugin_files(paths: Iterable[Path]) -> list[PluginFile]:
    """Run the files, and tell the processes that this one starts about them."""
    files = []
    for path in paths:
        try:
            files.append(PluginFile(str(path.absolute()), decode_source(path.read_bytes())))
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        except (SyntaxError, UnicodeDecodeError):
            raise InputError(f"{path}: this is not Python source in UTF-8") from None
        run_plugin_file(files[-1])
    os.environ[_FILES_VARIABLE] = json.dumps([file.path for file in files])
    return files


def inherited_plugin_files() -> list[Path]:
    return [Path(path) for path in json.loads(os.environ.get(_FILES_VARIABLE, "[]"))]


def run_plugin_file(file: PluginFile) -> None:
    """Run a file as a module, unless it has already run with the same source text."""
    if _loaded.get(file.path) == file.source:
        return
    module = ModuleType(f"telcocdn_plugin_{sha256(os.fsencode(file.path)).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = file.path, module
    try:
        exec(compile(file.source, file.path, "exec"), module.__dict__)
    except Exception as error:
        lines = traceback.format_exception(error.with_traceback(_without_first(error)))
        raise InputError(f"{file.path} failed:\n{''.join(lines).rstrip()}") from None
    _loaded[file.path] = file.source


def _without_first(error: Exception) -> Any:
    return error.__traceback__ and error.__traceback__.tb_next


def describe_failure(error: Exception) -> str:
    """Return what went wrong in a plugin, with the lines of its own code that led there."""
    if isinstance(error, RunError):
        return str(error)
    below_caller = error.__traceback__ and error.__traceback__.tb_next
    return "".join(traceback.format_exception(type(error), error, below_caller)).rstrip()
