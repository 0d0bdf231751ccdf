"""The file format of a store, and its copies in memory. Every worker process reads them.

A file is named by the hash of its piece's name. It holds a CRC-32 of the rest in eight hex digits,
a line of JSON, and the body.
"""

import hashlib
import json
import os
from collections import OrderedDict
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from zlib_ng.zlib_ng import crc32  # Ten times as fast as zlib's, which would halve the disk's hits.

from dash_server.storage.objects import MAX_WHOLE_BYTES, Content, Metadata

MAX_HEADER_BYTES = 2**16

_USUAL_HEADER_BYTES = 1024
_REMEMBERED = 4096  # Parsing a header and hashing a name are a tenth of a hit from the disk.
_ENTRY_BYTES = 2000  # What Python needs to hold one, besides the body


def read_header(descriptor: int) -> tuple[bytes, str, int, int, Metadata]:
    """Return the first line, and the name, length, offset and metadata, or raise ValueError."""
    start = os.pread(descriptor, _USUAL_HEADER_BYTES, 0)
    if b"\n" not in start:
        start = os.pread(descriptor, MAX_HEADER_BYTES, 0)
    line = start[: start.index(b"\n") + 1]
    return _parse(line) if len(line) <= _USUAL_HEADER_BYTES else _parse.__wrapped__(line)


@lru_cache(maxsize=_REMEMBERED)
def _parse(line: bytes) -> tuple[bytes, str, int, int, Metadata]:
    match json.loads(line[8:].decode()):
        case [str(name), int(length), int(offset), size, headers, born_s, lifetime_s] if (
            0 <= length <= MAX_WHOLE_BYTES
        ):
            return line, name, length, offset, Metadata(size, headers, born_s, lifetime_s)
    raise ValueError("not a header")


@lru_cache(maxsize=_REMEMBERED)
def _place(name: str) -> str:
    digest = hashlib.sha256(name.encode()).hexdigest()
    return f"{digest[:2]}/{digest}"


class Disk:
    """The reader and writer of a store's files."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._prefix = f"{folder}/"

    def path(self, name: str) -> str:
        return self._prefix + _place(name)

    def read(self, name: str) -> Content:
        """Read and verify a piece. Raise OSError, or ValueError if its file is damaged."""
        descriptor = os.open(self.path(name), os.O_RDONLY)
        try:
            return _read(descriptor, name)[0]
        finally:
            os.close(descriptor)

    def open(self, name: str, body: bytes) -> tuple[int, int] | None:
        """Return a descriptor and the offset of this very body in it, if it is stored."""
        with suppress(OSError):
            descriptor = os.open(self.path(name), os.O_RDONLY)
            with suppress(OSError, ValueError):
                content, offset = _read(descriptor, name)
                if content.body == body:
                    return descriptor, offset
            os.close(descriptor)
        return None

    def write(self, name: str, content: Content) -> None:
        fields = [name, len(content.body), content.offset, *content.metadata[:4]]
        header = json.dumps(fields).encode() + b"\n"
        path = Path(self.path(name))
        aside = path.with_suffix(".tmp")
        try:
            path.parent.mkdir(exist_ok=True)
            with aside.open("wb") as file:
                file.writelines(
                    [b"%08x" % crc32(content.body, crc32(header)), header, content.body]
                )
            aside.replace(path)
        except OSError:
            with suppress(OSError):
                aside.unlink()
            raise


def _read(descriptor: int, name: str) -> tuple[Content, int]:
    line, stored_name, length, offset, metadata = read_header(descriptor)
    body = os.pread(descriptor, length, len(line))
    if (
        stored_name != name
        or len(body) != length
        or int(line[:8], 16) != crc32(body, crc32(line[8:]))
    ):
        raise ValueError("wrong checksum")
    return Content(body, metadata, offset), len(line)


class MemoryCache:
    """An LRU cache in memory of the pieces that were read from the disk."""

    def __init__(self, capacity_bytes: float) -> None:
        self._room_bytes = self._capacity_bytes = capacity_bytes
        self._held: OrderedDict[str, Content] = OrderedDict()

    def get(self, name: str) -> Content | None:
        if content := self._held.get(name):
            self._held.move_to_end(name)
        return content

    def put(self, name: str, content: Content) -> None:
        self.pop(name)
        if (size := len(content.body) + _ENTRY_BYTES) <= self._capacity_bytes:
            self._held[name] = content
            self._room_bytes -= size
            while self._room_bytes < 0:
                self.pop(next(iter(self._held)))

    def pop(self, name: str) -> Content | None:
        if content := self._held.pop(name, None):
            self._room_bytes += len(content.body) + _ENTRY_BYTES
        return content

    def clear(self) -> None:
        self._held.clear()
        self._room_bytes = self._capacity_bytes
