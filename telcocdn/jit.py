"""Numba's compiler with this project's settings, as decorators that keep a function's type."""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit, typeof, types
from numba.core import caching, compiler
from numba.extending import intrinsic, register_jitable

from telcocdn.compiling import before_compiling, is_interpreted, timed
from telcocdn.interpreter import STAND_INS, interpreted

_Function = TypeVar("_Function", bound=Callable[..., Any])
_IMPORT = re.compile(rb"^from (telcocdn[\w.]*) import", re.MULTILINE)

_LEAN: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "forceinline": True,
    # Only compiled code calls these, and a wrapper takes longer to compile than most functions.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

wide: Any = np.int64
"""A cast for compiled code. With one type of integer, a function is compiled once and not twice."""


class _Compiled:
    """A function that runs as machine code, or as Python in a small job that has none for it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._dispatcher = function, always_compiled(function)
        self._numba_type_ = typeof(self._dispatcher)  # type: ignore[no-untyped-call]
        STAND_INS[self] = function

    def __call__(self, *arguments: Any) -> Any:
        if not is_interpreted(self, self._load, arguments):
            return self._dispatcher(*arguments)
        with timed():
            return interpreted(self._function, *arguments)()

    def _load(self, *arguments: Any) -> None:
        cast(Any, self._dispatcher).compile(tuple(map(typeof, arguments)))


def compiled(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep the machine code on disk.

    It must give the same results as Python, since a small job does not wait for the compiler.
    """
    return cast(_Function, _Compiled(function))


def always_compiled(function: _Function) -> _Function:
    """Like `compiled`, for a function that has much to do even in a small job."""
    return cast(_Function, cached(njit, function, nogil=True))


def cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Apply one of Numba's decorators, so that it keeps the machine code on disk if it can."""
    # Numba notices edits to the function's own file only. The name that it files the code under
    # therefore stands for every module whose functions and constants the code may have taken in.
    function.__qualname__ += f"_{source_digest(Path(function.__code__.co_filename)):08x}"
    is_kept = _has_folder(function)

    class Pipeline(compiler.Compiler):
        """Numba starts this only when it has found no machine code on disk."""

        def compile_extra(self, func: Any) -> Any:
            before_compiling(is_kept)
            return super().compile_extra(func)  # type: ignore[no-untyped-call]

    options |= {"cache": is_kept, "error_model": "numpy", "pipeline_class": Pipeline}
    return decorator(**options)(function)


def _has_folder(function: Callable[..., Any]) -> bool:
    """Say whether Numba can write the function's machine code anywhere."""
    try:
        caching.FunctionCache(function)  # type: ignore[no-untyped-call]
    except RuntimeError:
        return False
    return True


def lean(function: _Function) -> _Function:
    """Compile a function that only compiled code calls, and that need not count references.

    It must allocate nothing. Counting on every call, for every array, costs more than most work.
    """
    dispatcher = njit(**_LEAN)(function)
    STAND_INS[dispatcher] = function
    return cast(_Function, dispatcher)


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
STAND_INS[prefetch] = lambda array, offset: None


@cache
def source_digest(file: Path, root: Path = Path(__file__).parents[1]) -> int:
    """Return a checksum of a file and of the modules of telcocdn that it imports, at any depth."""
    texts, waiting = dict[Path, bytes](), [file]
    while waiting:
        if (path := waiting.pop()) not in texts and path.is_file():
            texts[path] = path.read_bytes()
            for module in _IMPORT.findall(texts[path]):
                place = root.joinpath(*module.decode().split("."))
                waiting += place.with_suffix(".py"), place / "__init__.py"
    return zlib.crc32(b"".join(texts.values()))


def compile_with_callers(*modules: ModuleType) -> None:
    """Let compiled code call the functions of modules that do not import Numba themselves."""
    for module in modules:
        for function in vars(module).values():
            if isinstance(function, FunctionType) and function.__module__ == module.__name__:
                register_jitable(**_LEAN)(function)
