"""An append-only array of records in a temporary file, for data too large for memory."""

import os
import tempfile
import weakref
from typing import Any

import numpy as np

from telcocdn.errors import RunError
from telcocdn.model.arrays import Records


class Spool:
    """An append-only array of NumPy records, stored in a temporary file.

    The file has no name, and is deleted when this object is garbage-collected.
    """

    def __init__(self, dtype: "np.dtype[Any]", records: Records | None = None) -> None:
        self._dtype, self._count = dtype, 0
        with tempfile.TemporaryFile() as file:
            self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        if records is not None:
            self.append(records)

    def __len__(self) -> int:
        return self._count

    def append(self, records: Records) -> None:
        data = memoryview(records.tobytes())
        try:
            while data:
                data = data[os.write(self._descriptor, data) :]
        except OSError as error:
            raise RunError(
                f"{tempfile.gettempdir()}: {error.strerror}; set TMPDIR to a folder with room"
            ) from None
        self._count += len(records)

    def take(self, first: int, end: int) -> Records:
        size = self._dtype.itemsize
        data = os.pread(self._descriptor, (end - first) * size, first * size)
        return np.frombuffer(data, self._dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        steps = range(0, len(self) + 1, 2**20)
        return Spool, (self._dtype, np.concatenate([self.take(at, at + 2**20) for at in steps]))
