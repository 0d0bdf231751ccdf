"""Numba's compiler with this project's settings, keeping each function's type.

Numba caches machine code by source file. After editing a function that compiled code in another
file calls, delete the `*.nbi` files under `__pycache__`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    return cast(_Function, njit(cache=True, error_model="numpy")(function))


def lean(function: _Function) -> _Function:
    """Compile a function that allocates nothing, so that it need not count references.

    Counting them on every call, for every array passed, costs more than most functions' work.
    """
    options: dict[str, Any] = {"_nrt": False, "forceinline": True}
    return cast(_Function, njit(cache=True, error_model="numpy", **options)(function))
