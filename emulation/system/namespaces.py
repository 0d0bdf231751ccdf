"""Temporary entry into another process's namespace."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal


@contextmanager
def entered(process: Path, kind: Literal["net", "pid"]) -> Iterator[None]:
    """Put the sockets and children that this thread makes in the namespace of /proc/PID."""
    with (
        Path("/proc/thread-self/ns", kind).open("rb") as ours,
        (process / "ns" / kind).open("rb") as theirs,
    ):
        _setns(theirs)
        try:
            yield
        finally:
            _setns(ours)


def _setns(namespace: BinaryIO) -> None:
    # Python has os.setns from 3.12 on.
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
