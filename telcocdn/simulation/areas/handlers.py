"""Calls from the replay loop to any policy but LRU, through the address of its machine code.

The loop is thus compiled once for all policies, and none of their code is inlined into it.
"""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from llvmlite import ir
from numba import cfunc, typeof, types
from numba.core import cgutils
from numba.extending import intrinsic

from telcocdn.jit import lean, source_digest
from telcocdn.simulation.areas.state import Areas

HIT, INSERT, REMOVE, RESIZE = range(4)
FAILED = -1

pending = threading.local()
"""Its `error` is what a plug-in has just raised in this thread."""


class _PendingError(Exception):
    """Compiled code can raise only a fixed class. Making this one raises the pending error."""

    def __init__(self) -> None:
        raise vars(pending).pop("error")


def handler(function: Callable[[Any, int, int, int, int, int, float], int]) -> Any:
    """Compile a policy, and keep the machine code on disk as `compiled` does.

    It takes a pointer to the areas, an event, the area, the site, a subject, a size and a weight.
    The subject is the key to insert, or else an entry. It returns 0, or FAILED.
    """
    function.__qualname__ += f"_{source_digest(Path(function.__code__.co_filename)):08x}"
    pointer = types.CPointer(typeof(Areas.empty(1, 1, 0)))  # type: ignore[no-untyped-call]
    signature = types.int64(pointer, *[types.int64] * 5, types.float64)
    options: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
    return cfunc(signature, cache=True, **options)(function)


def _call(context: Any, address: Any, arguments: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = []
        for at, kind in enumerate(arguments):
            value = builder.extract_value(values[1], at)
            if isinstance(kind, types.BaseTuple):
                data = target.get_value_as_data(builder, kind, value)
                passed.append(cgutils.alloca_once_value(builder, data))  # type: ignore[no-untyped-call]
            else:
                wide = types.float64 if isinstance(kind, types.Float) else types.int64
                passed.append(target.cast(builder, value, kind, wide))
        function = ir.FunctionType(ir.IntType(64), [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), passed)

    return types.int64(types.int64, arguments), emit


call = cast(Callable[[int, tuple[Any, ...]], int], intrinsic(_call))
"""In compiled code, call a C function. Numbers are passed in 64 bits, and tuples by pointer."""


@lean
def tell_policy(
    areas: Areas, event: int, area: int, site: int, subject: int, size: int, weight: float
) -> None:
    if call(areas.handler, (areas, event, area, site, subject, size, float(weight))) == FAILED:
        raise _PendingError
