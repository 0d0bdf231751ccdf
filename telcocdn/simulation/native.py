"""Calls from compiled code by address, to Python or to code that is compiled apart from it."""

import ctypes
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from llvmlite import ir
from numba import cfunc, typeof, types
from numba.core import cgutils
from numba.extending import intrinsic

from telcocdn.interpreter import STAND_INS
from telcocdn.jit import cached

FAILED = -1

pending = threading.local()
"""Its `error` is what a plug-in has just raised in this thread."""


class PendingError(Exception):
    """Compiled code can raise only a fixed class. Making this one raises the pending error."""

    def __init__(self) -> None:
        raise vars(pending).pop("error")


def by_address(function: Callable[..., int], state: object, *numbers: type) -> Any:
    """Compile a function for `call`, and keep the machine code on disk as `compiled` does.

    It takes a pointer to a tuple like `state`, and then numbers of these types.
    """
    pointer = types.CPointer(typeof(state))  # type: ignore[no-untyped-call]
    rest = [types.float64 if kind is float else types.int64 for kind in numbers]
    return cached(partial(cfunc, types.int64(pointer, *rest)), function, _nrt=False)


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


def _call_from_python(address: int, numbers: tuple[Any, ...]) -> int:
    kinds = [ctypes.c_double if isinstance(each, float) else ctypes.c_int64 for each in numbers]
    return int(ctypes.CFUNCTYPE(ctypes.c_int64, *kinds)(int(address))(*numbers))


STAND_INS[call] = _call_from_python


def _store(context: Any, address: Any, state: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = target.get_value_as_data(builder, state, values[1])
        builder.store(data, builder.inttoptr(values[0], data.type.as_pointer()))
        return ir.IntType(64)(target.get_abi_sizeof(data.type))

    return types.int64(types.int64, state), emit


store = cast(Callable[[int, Any], int], intrinsic(_store))
"""In compiled code, write a tuple where a pointer to it can be passed on, and return its size.

Its arrays are not copied, and must neither go nor grow while the pointer is in use.
"""
