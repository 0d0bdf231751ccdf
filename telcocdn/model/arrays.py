"""Type aliases for the NumPy arrays that the model uses."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Ints32 = NDArray[np.int32]
Records = NDArray[np.void]

_Array = TypeVar("_Array", bound=NDArray[Any])


def read_only(array: _Array) -> _Array:
    """Return a read-only view, so that one planner cannot change the input of the next."""
    view = array.view()
    view.flags.writeable = False
    return view
