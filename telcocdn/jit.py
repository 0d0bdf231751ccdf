"""Numba's compiler with this project's settings, keeping each function's type."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    # Numba notices edits to the function's own file only. The name that it files the code under
    # therefore stands for the other files that the function may draw on.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent):08x}"
    return cast(_Function, njit(cache=True, nogil=True, error_model="numpy")(function))


def lean(function: _Function) -> _Function:
    """Compile a function that allocates nothing, so that it need not count references.

    Counting them on every call, for every array passed, costs more than most functions' work.
    """
    options: dict[str, Any] = {"_nrt": False, "forceinline": True}
    return cast(_Function, njit(error_model="numpy", **options)(function))


def _prefetch(context: Any, array: Any, offset: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = target.make_array(array)(target, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(start, [arguments[1]]), ir.IntType(8).as_pointer())
        flags = [ir.IntType(32)(flag) for flag in (1, 3, 1)]  # to write, keep close, data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, *flags])

    return types.void(array, types.intp), emit


prefetch = cast(Callable[[Any, int], None], intrinsic(_prefetch))
"""In compiled code, start to load an array's item, counted through all its dimensions."""


@cache
def _digest(folder: Path) -> int:
    sources = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    shared = "model/delivery.py", "simulation/lru.py"
    rules = b"".join((Path(__file__).parent / name).read_bytes() for name in shared)
    return zlib.crc32(b"".join([rules, *(text for text in sources if b"telcocdn.jit" in text)]))
