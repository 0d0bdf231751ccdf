"""Run functions that are written for Numba as plain Python, with the same results.

Numba computes with 64-bit integers whatever an array holds, and reads a record's fields as
attributes. The views here make NumPy do likewise.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

STAND_INS: dict[object, Callable[..., Any]] = {}
"""For each compiled function and intrinsic, the Python function to run in its place."""

_namespaces: dict[int, dict[str, Any]] = {}


def interpreted(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Return a call of a function, in which all compiled functions run as Python."""
    twin, views = _twin(function), [*map(_viewed, arguments)]

    def run() -> Any:
        with np.errstate(all="ignore"):
            result = twin(*views)
        return result.item() if isinstance(result, np.generic) else result

    return run


def _twin(function: Any) -> Callable[..., Any]:
    """Return a copy of a function, in whose globals the stand-ins have taken their places."""
    names = function.__globals__
    if (namespace := _namespaces.get(id(names))) is None:
        namespace = _namespaces[id(names)] = dict(names)
        for name, value in names.items():
            if callable(value) and value in STAND_INS:
                namespace[name] = _twin(STAND_INS[value])
    return FunctionType(
        function.__code__, namespace, None, function.__defaults__, function.__closure__
    )


def _viewed(value: Any) -> Any:
    """Return a value as compiled code sees it. Arrays are shared, and not copied."""
    if isinstance(value, np.ndarray):
        if value.dtype.names:
            return value.view(_Records)
        return value.view(_Narrow) if value.dtype.type in _NARROW else value
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_viewed, value))
    return _SCALARS[type(value)](value) if type(value) in _SCALARS else value


_NARROW = {np.int8, np.uint8, np.int16, np.uint16, np.int32, np.uint32}
# NumPy's scalars wrap around and divide by zero as machine code does, where Python's do not.
_SCALARS: dict[type, type] = {float: np.float64} | dict.fromkeys((int, *_NARROW), np.int64)
_item_of: Any = np.ndarray.__getitem__


class _Narrow(np.ndarray[Any, Any]):
    """An array of short integers, which are read as long ones."""

    def __getitem__(self, index: Any) -> Any:
        item = _item_of(self, index)
        return np.int64(item) if type(item) in _NARROW else item


class _Record:
    """One record of an array, whose fields are both attributes and items."""

    __slots__ = ("fields",)

    def __getattribute__(self, name: str) -> Any:
        item = _fields_of(self)[name]
        return np.int64(item) if type(item) in _NARROW else item

    def __setattr__(self, name: str, value: Any) -> None:
        _fields_of(self)[name] = value

    __getitem__, __setitem__ = __getattribute__, __setattr__


_fields_of, _set_fields = vars(_Record)["fields"].__get__, vars(_Record)["fields"].__set__


class _Records(np.ndarray[Any, Any]):
    """A structured array, whose items are `_Record`s."""

    def __getitem__(self, index: Any) -> Any:
        if type(item := _item_of(self, index)) is not np.void:
            return item
        _set_fields(record := _Record(), item)
        return record

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, _fields_of(value) if type(value) is _Record else value)
