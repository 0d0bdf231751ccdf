"""Reading of text files, with detection of their compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError, caution

MAX_FILE_BYTES = 512 * 10**6
MAX_LINE_LETTERS = 1_000_000
MAX_EXPANSION = 500
"""Past the first 50 MB, a compressed file may hold this many times its size."""
CODE_PAGE_VARIABLE = "TELCOCDN_CODE_PAGE"

_FREE_BYTES = 50 * 10**6
_OPENERS: dict[re.Pattern[bytes], Callable[[Any], Any]] = {
    re.compile(b"\x1f\x8b"): gzip.open,
    re.compile(b"BZh[1-9]"): bz2.open,
    re.compile(b"\xfd7zXZ"): lzma.open,
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the table as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook; save the table as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip, bzip2 or xz",
    b"%PDF-": "a PDF document",
    b"PAR1\x15": "a Parquet file; save the table as CSV",
    b"SQLite format 3\0": "an SQLite database; save the table as CSV",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    **dict.fromkeys([b"\xd4\xc3\xb2\xa1", b"M<\xb2\xa1", b"\xa1\xb2\xc3\xd4"], "a packet capture"),
}
# UTF-32's marks begin like UTF-16's, so they come first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECLARED = re.compile(r"""\s*<\?xml[^>]{0,80}?encoding=["']((?!utf)[\w-]{1,30})["']""", re.I)


class NotTextError(InputError):
    """The error for a binary file, to which a caller may add the formats that it reads."""


@contextmanager
def _opened(path: Path) -> Iterator[tuple[io.TextIOWrapper, float]]:
    """Yield the text, with bytes that are not UTF-8 as surrogates, and how long it may be."""
    if "\0" in str(path):
        raise InputError("a file's name cannot hold a NUL character")
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(path.open("rb"))
            most = float("inf")
            for magic, opener in _OPENERS.items():
                if magic.match(file.peek(8)):
                    file = stack.enter_context(opener(file))
                    most = _FREE_BYTES + MAX_EXPANSION * path.stat().st_size
            start = file.peek(512)[:512]
            if start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start:
                raise InputError("this is a tar archive; unpack it")
            for signature, kind in _NOT_TEXT.items():
                if start.startswith(signature):
                    raise NotTextError(f"this is {kind}")
            encoding = _encoding(start)
            errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
            yield stack.enter_context(io.TextIOWrapper(file, encoding, errors)), most
    except UnicodeError:
        raise InputError("starts as UTF-16 or UTF-32, but is cut off or damaged") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _encoding(start: bytes) -> str:
    if name := next((name for mark, name in _MARKS if start.startswith(mark)), ""):
        return name
    if start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


class _CodePage:
    """A decoder for lines that are not UTF-8. Files do not state their Windows code page."""

    def __init__(self, path: Path, declared: str = "") -> None:
        self._path, self._name = path, declared or os.environ.get(CODE_PAGE_VARIABLE, "")

    def mend(self, line: str, number: int) -> str:
        if line.isascii() or not _UNDECODED.search(line):
            return line
        name = self._name or "cp1252"
        try:
            line = line.encode(errors="surrogateescape").decode(name, "replace")
        except (LookupError, UnicodeError):
            raise InputError(f"{name!r:.40} is no code page; name one such as cp1250") from None
        if not self._name:
            self._name, word = name, re.search(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", line)
            caution(
                f"{self._path}: line {number} is not UTF-8, and is read as Windows-1252 "
                f"({word and word[0]!r:.60}); if that is wrong, save the file as UTF-8 or set "
                f"{CODE_PAGE_VARIABLE}, as to cp1250"
            )
        return line


def read_text(
    path: Path, limit_bytes: int | None = None, *, nul_in: re.Pattern[str] | None = None
) -> str:
    """Read a whole file. Only one that starts like `nul_in` may hold NUL characters."""
    limit = limit_bytes or MAX_FILE_BYTES
    too_large = InputError(f"larger than the limit of {limit // 10**6} MB")
    with _opened(path) as (file, most):
        if path.stat().st_size > limit:
            raise too_large
        parts, length = list[str](), 0
        while part := file.read(2**20):
            if "\0" in part and not (nul_in and nul_in.match(parts[0] if parts else part)):
                raise NotTextError("binary, and not text")
            if (length := length + len(part)) > min(limit, most):
                raise too_large if length > limit else _expands()
            parts.append(part)
    text = "".join(parts).lstrip("\N{BYTE ORDER MARK}")
    if text.isascii() or not _UNDECODED.search(text):
        return text
    page = _CodePage(path, declared[1] if (declared := _DECLARED.match(text)) else "")
    return "\n".join(page.mend(line, number) for number, line in enumerate(text.split("\n"), 1))


def read_lines(path: Path) -> Generator[str, None, None]:
    """Stream a file of any length. Lines keep their ends."""
    page, number = _CodePage(path), 0
    with _opened(path) as (file, most):
        while line := file.readline(MAX_LINE_LETTERS + 1):
            number += 1
            if len(line) > MAX_LINE_LETTERS:
                raise InputError(f"a line is past the limit of {MAX_LINE_LETTERS:,} characters")
            if (most := most - len(line)) < 0:
                raise _expands()
            if not line.isascii():  # Concatenated files have byte order marks inside.
                line = page.mend(line.removeprefix("\N{BYTE ORDER MARK}"), number)
            yield line


def first_lines(path: Path, count: int = 30) -> list[str]:
    with closing(read_lines(path)) as lines:
        return list(islice(lines, count))


def plain_suffix(path: Path) -> str:
    """Return `.csv` for `Links.CSV.gz`."""
    return Path(re.sub(r"(?i)(?<=.)\.(gz|bz2|xz)$", "", path.name)).suffix.lower()


def _expands() -> InputError:
    return InputError(f"expands past the limit of {MAX_EXPANSION} times; unpack it first")
