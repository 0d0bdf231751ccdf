"""The lines of a text file of any length, as people save it: compressed or not, in any encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError
from telcocdn.formats.documents import marked_encoding

MAX_LINE_LETTERS = 1_000_000
MAX_EXPANSION = 500
"""Past the first 50 MB, a compressed file may hold this many times its size."""

_FREE_LETTERS = 50 * 10**6
_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("telcocdn-windows", _as_windows)


def read_lines(path: Path) -> Iterator[str]:
    """Bytes that are not UTF-8 are read as Windows-1252. Lines keep their ends."""
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(path.open("rb"))
            most = float("inf")
            for magic, opener in _OPENERS.items():
                if file.peek(8).startswith(magic):
                    file = stack.enter_context(opener(file))
                    most = _FREE_LETTERS + MAX_EXPANSION * path.stat().st_size
            start = file.peek(8)[:8]
            if start.startswith(b"PK\x03\x04"):
                raise InputError("this is a workbook or a zip archive; save the table as CSV")
            encoding = marked_encoding(start)
            if encoding == "utf-8-sig" and b"\0" in start[:2]:
                encoding = "utf-16-le" if start[0] else "utf-16-be"
            text = stack.enter_context(io.TextIOWrapper(file, encoding, "telcocdn-windows"))
            yield from _bounded(text, most)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _bounded(text: io.TextIOWrapper, most: float) -> Iterator[str]:
    while line := text.readline(MAX_LINE_LETTERS + 1):
        if len(line) > MAX_LINE_LETTERS:
            raise InputError(f"a line is past the limit of {MAX_LINE_LETTERS:,} characters")
        if (most := most - len(line)) < 0:
            raise InputError(f"expands past the limit of {MAX_EXPANSION} times; unpack it first")
        yield line.removeprefix("\N{BYTE ORDER MARK}")  # Files may have been joined.
