"""The files of a store, which are its truth. Every function here may wait for the disk.

A file is named by the SHA-256 of its piece's name. It holds a CRC-32 of the rest in eight hex
digits, a line of JSON, and the body. The line of a store of version 1 lacks the last field.
"""

import errno
import hashlib
import json
import os
import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32  # Ten times as fast as zlib's.

from dash_server.storage.kinds import UNKNOWN_TYPE, Kind, classify, suffix_of
from dash_server.storage.objects import MAX_PARTS, MAX_WHOLE_BYTES, Chunk, Content, Metadata, key_of

DIRECTORIES = 256
DIGEST_DIGITS = 15
"""How much of a file's name stands for it in memory and in the index. Two names that share these
digits push each other out, and are never taken for each other, as a file states its name."""

_MAX_HEADER_BYTES, _USUAL_HEADER_BYTES = 2**16, 1024
_decode = json.JSONDecoder().raw_decode
_READ_BYTES = 2**19
_OUR_FILE = re.compile(r"[0-9a-f]{64}((?:\.[0-9]+)?\.tmp)?")


class Header(NamedTuple):
    """The first line of a file."""

    name: str
    length: int
    offset: int
    metadata: Metadata
    start: int
    """Where the body begins in the file."""
    is_plain: bool = False
    """That of the metadata, which a hit has no time to work out."""


def file_of(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()


@lru_cache(maxsize=256)  # One miss asks several times.
def digest_of(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]) >> 64 - 4 * DIGEST_DIGITS


def path_of(folder: str, name: str) -> str:
    file = file_of(name)
    return f"{folder}/{file[:2]}/{file}"


def parse_header(start: bytes) -> Header:
    """Read the line with which a file starts, or raise ValueError."""
    end = start.index(b"\n") + 1
    try:
        fields = _decode(start[8:end].decode())[0]
    except RecursionError:
        fields = None
    match fields:
        case [
            str(name),
            int(length),
            int(offset),
            int(size),
            dict(headers),
            float(born_s) | int(born_s),
            (float() | int() | None) as lifetime_s,
            *more,
        ] if 0 < length <= MAX_WHOLE_BYTES:
            metadata = Metadata(size, headers, born_s, lifetime_s)
            match more:
                case [None]:
                    return Header(name, length, offset, metadata, end, True)
                case [[int(), str(), str(), bool()] as special]:
                    metadata = Metadata(size, headers, born_s, lifetime_s, *special)
                    return Header(name, length, offset, metadata, end)
                case []:
                    metadata = _upgraded(name, metadata)
                    return Header(name, length, offset, metadata, end, metadata.is_plain)
    raise ValueError("not a header")


def _upgraded(name: str, old: Metadata) -> Metadata:
    """Have a file of version 1 revalidated if it was to be fresh for ever and is no segment."""
    kind, stated = classify(suffix_of(key_of(name)), str(old.headers.get("Content-Type", "")))
    if kind is Kind.MEDIA or stated == UNKNOWN_TYPE:
        return old
    headers = {**old.headers, "Content-Type": stated}
    return Metadata(
        old.size, headers, old.born_s, old.lifetime_s or 0, is_manifest=kind is Kind.MANIFEST
    )


def read_header(descriptor: int) -> Header:
    start = os.pread(descriptor, _USUAL_HEADER_BYTES, 0)
    return parse_header(start if b"\n" in start else os.pread(descriptor, _MAX_HEADER_BYTES, 0))


def verify(descriptor: int, header: Header) -> None:
    """Read a whole file, and raise ValueError unless it has its checksum."""
    at, end, checksum = 8, header.start + header.length, 0
    while at < end and (part := os.pread(descriptor, min(end - at, _READ_BYTES), at)):
        at, checksum = at + len(part), crc32(part, checksum)
    if at < end or int(os.pread(descriptor, 8, 0), 16) != checksum:
        raise ValueError("wrong checksum")


def write_aside(path: str, name: str, content: Content) -> tuple[int, Header]:
    """Write a piece's file under a temporary name. Return it open, or leave nothing."""
    metadata = content.metadata
    special = None if metadata.is_plain else metadata[4:8]
    fields = [name, content.length, content.offset, *metadata[:4], special]
    checksum = crc32(header := json.dumps(fields).encode() + b"\n")
    for chunk in content.body.chunks:
        checksum = crc32(chunk, checksum)
    flags = os.O_RDWR | os.O_CREAT | os.O_TRUNC
    try:
        descriptor = os.open(path, flags, 0o666)
    except FileNotFoundError:
        with suppress(FileExistsError):
            os.mkdir(path.rpartition("/")[0])
        descriptor = os.open(path, flags, 0o666)
    try:
        write_all(descriptor, [b"%08x%b" % (checksum, header), *content.body.chunks])
    except OSError:
        os.close(descriptor)
        remove(path)
        raise
    return descriptor, Header(name, content.length, content.offset, metadata, 8 + len(header))


def write_all(descriptor: int, parts: list[Chunk]) -> None:
    at = 0
    while at < len(parts):
        written = os.writev(descriptor, parts[at : at + MAX_PARTS])
        while at < len(parts) and written >= len(parts[at]):
            written, at = written - len(parts[at]), at + 1
        if written:
            parts[at] = parts[at][written:]


def remove(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)


def survey(folder: str, directory: int, indexed: str) -> tuple[list[int], str]:
    """Compare one directory with the digests that the index lists, and delete what a crash left.

    Return the digests that have no file, and as JSON the digest, name, size and time of each file
    that the index lacks.
    """
    missing, found = set(map(int, indexed.split())), []
    inside = f"{folder}/{directory:02x}"
    with suppress(FileNotFoundError, NotADirectoryError):
        for file in os.listdir(inside):
            if not (ours := _OUR_FILE.fullmatch(file)):
                continue
            if (digest := int(file[:DIGEST_DIGITS], 16)) in missing and not ours[1]:
                missing.remove(digest)
                continue
            try:
                if not ours[1] and (row := _describe(folder, f"{inside}/{file}")):
                    # Many files may share a time, and the index is read in pages by time.
                    found.append((digest, row[0], row[1], row[2] + digest % 10**6))
                else:
                    remove(f"{inside}/{file}")
            except OSError as error:  # One bad block does not make a bad disk.
                if error.errno != errno.EIO:
                    raise
    return [*missing], json.dumps(sorted(found))


def _describe(folder: str, path: str) -> tuple[str, int, int] | None:
    """Return a file's name, size and time, unless it is cut short or in the wrong place."""
    with suppress(ValueError, FileNotFoundError, IsADirectoryError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            header, status = read_header(descriptor), os.fstat(descriptor)
        finally:
            os.close(descriptor)
        is_whole = header.start + header.length == status.st_size
        if is_whole and header.name.isprintable() and path_of(folder, header.name) == path:
            return header.name, header.length, status.st_mtime_ns
    return None
