"""Sequences of numbers in few bytes, for the segments of a large catalog."""

from array import array
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar

_FEW = 4

_Number = TypeVar("_Number", int, float)


def packed(values: Sequence[_Number], *, as_floats: bool = False) -> Sequence[_Number]:
    """Return the values in the narrowest array of integers that holds them, if there is one.

    `as_floats` allows an array of floats for the rest. A few values are smaller in a tuple.
    """
    numbers: Any = values
    for typecode in "BHIQ" + "d" * as_floats if len(values) > _FEW else "":
        with suppress(OverflowError, TypeError):
            return array(typecode, numbers)
    return tuple(values)
