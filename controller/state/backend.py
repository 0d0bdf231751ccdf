"""Storage back ends for the controller's state: named blobs, each written whole or not at all."""

import fcntl
import os
from pathlib import Path
from typing import Protocol

from telcocdn.errors import InputError, RunError


class Backend(Protocol):
    """A store of named blobs."""

    def get(self, name: str) -> bytes | None: ...

    def put(self, name: str, data: bytes) -> None: ...

    def remove(self, name: str) -> None: ...


class FolderBackend:
    """A back end with one file for each blob, in a folder that it locks."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._handle = os.open(path, os.O_RDONLY)
            fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another controller is using this state") from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; give --state another folder") from None

    def __str__(self) -> str:
        return str(self._path)

    def get(self, name: str) -> bytes | None:
        try:
            return (self._path / name).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise RunError(f"{self._path / name}: cannot be read: {error.strerror}") from None

    def put(self, name: str, data: bytes) -> None:
        aside = self._path / f".{name}.tmp"
        try:
            with aside.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            aside.replace(self._path / name)
            os.fsync(self._handle)
        except OSError as error:
            raise RunError(f"{self._path / name}: cannot be written: {error.strerror}") from None

    def remove(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)
