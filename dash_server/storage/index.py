"""The index of one folder of a store: the names and sizes of its files, in SQLite.

It is derived from the files, and is put right by them at each start, so a crash may lose its latest
rows. One thread uses it. Rows come and go as one text, since SQLite gives up the interpreter's lock
for each row, and taking it back from a busy event loop takes milliseconds.
"""

import json
import logging
import sqlite3
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from dash_server.storage.files import DIGEST_DIGITS

INDEX_VERSION = 1
ROWS = 1000
"""How many pieces one call returns."""

Cursor = tuple[int, int, int]
"""A place in the order of storing: a piece's time, size and digest."""
OLDEST: Cursor = -(2**63), 0, 0

_TABLE = f"""
    CREATE TABLE IF NOT EXISTS pieces (
        digest INTEGER PRIMARY KEY, name TEXT, size INTEGER, stored_ns INTEGER);
    PRAGMA user_version = {INDEX_VERSION};
"""
_ORDERS = """
    CREATE INDEX IF NOT EXISTS by_name ON pieces (name);
    CREATE INDEX IF NOT EXISTS by_time ON pieces (stored_ns, size);
"""
_COLUMNS = ", ".join(f"json_extract(value, '$[{at}]')" for at in range(4))
_INSERT = f"INSERT OR REPLACE INTO pieces SELECT {_COLUMNS} FROM json_each(?)"
_DELETE = "DELETE FROM pieces WHERE digest IN (SELECT value FROM json_each(?))"
_NEXT = "FROM pieces WHERE (stored_ns, size, digest) > (?, ?, ?) ORDER BY stored_ns, size, digest"
_STEPS_TO_A_SIGN = 10**6
_MOST_UNSAVED = 2000

log = logging.getLogger(__name__)


class Index:
    """A folder's pieces in the order of their storing. Changes are saved in batches.

    `on_progress` is called now and then during a long statement.
    """

    def __init__(self, folder: Path, on_progress: Callable[[], None]) -> None:
        self._on_progress = on_progress
        self._path, self._latest_ns = folder / f"index-{INDEX_VERSION}.sqlite", 0
        self._unsaved: dict[int, tuple[int, str, int, int] | None] = {}
        self._db = sqlite3.connect(":memory:")

    def open(self, *, in_memory: bool = False) -> None:
        self._db.close()
        self._db = sqlite3.connect(":memory:" if in_memory else self._path, isolation_level=None)
        self._db.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;"
            f"{_TABLE} PRAGMA synchronous = NORMAL;"
        )
        self._db.set_progress_handler(self._on_progress, _STEPS_TO_A_SIGN)

    def sort(self) -> None:
        """Add the orders by name and by time. Sorting once is far quicker than row by row."""
        self._db.executescript(_ORDERS)

    def is_empty(self) -> bool:
        return not self._db.execute("SELECT 1 FROM pieces LIMIT 1").fetchall()

    def close(self) -> None:
        try:
            self.save()
        except sqlite3.Error as error:
            log.warning("%s: cannot be written: %s", self._path, error)
        self._db.close()

    def discard(self) -> None:
        """Delete a damaged index. The next `open` starts an empty one."""
        self._db.close()
        self._unsaved.clear()
        for path in self._path.parent.glob(f"{self._path.name}*"):
            path.unlink()

    def add(self, digest: int, name: str, size: int) -> None:
        self._latest_ns = max(self._latest_ns + 1, time.time_ns())
        self._unsaved[digest] = digest, name, size, self._latest_ns

    def pop(self, digests: Sequence[int]) -> list[str]:
        """Forget pieces, and return the names of those that were known."""
        saved = json.dumps([digest for digest in digests if digest not in self._unsaved])
        names = [row[1] for row in map(self._unsaved.get, digests) if row]
        self._unsaved.update(dict.fromkeys(digests))
        where = "digest IN (SELECT value FROM json_each(?))"
        return names + self._names(f"SELECT name FROM pieces WHERE {where}", saved)

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved)

    @property
    def is_behind(self) -> bool:
        return len(self._unsaved) > _MOST_UNSAVED

    def save(self) -> None:
        """Write the changes. If the disk is full they are kept for the next time."""
        if unsaved := self._unsaved:
            try:
                self.mend([*unsaved], json.dumps([*filter(None, unsaved.values())]))
                unsaved.clear()
            except sqlite3.OperationalError as error:
                if not is_lack_of_room(error):
                    raise

    def mend(self, gone: Sequence[int], rows: str) -> None:
        """Delete pieces by digest, and add rows that are given as JSON."""
        if not gone and rows == "[]":
            return
        with self._db:
            self._db.execute("BEGIN")
            self._db.execute(_DELETE, [json.dumps(gone)])
            self._db.execute(_INSERT, [rows])

    def digests_in(self, directory: int) -> str:
        shift = 4 * DIGEST_DIGITS - 8
        query = "SELECT group_concat(digest, ' ') FROM pieces WHERE digest BETWEEN ? AND ?"
        span = directory << shift, (directory + 1 << shift) - 1
        return self._db.execute(query, span).fetchone()[0] or ""

    def sizes_after(self, cursor: Cursor) -> tuple[str, Cursor | None]:
        """Return the next pieces' digests and sizes, oldest first, and where to go on if at all."""
        joined = (
            f"SELECT group_concat(pair, ' ') FROM (SELECT digest || ' ' || size AS pair {_NEXT}"
        )
        (text,) = self._db.execute(f"{joined} LIMIT {ROWS})", cursor).fetchone()
        return text or "", self._after(cursor)

    def names_after(self, cursor: Cursor) -> tuple[list[str], Cursor | None]:
        """Return the next pieces' names, oldest first, and where to go on if at all."""
        self.save()
        return self._names(f"SELECT name {_NEXT} LIMIT {ROWS}", *cursor), self._after(cursor)

    def names_between(self, first: str, end: str) -> list[str]:
        """Return the next names in alphabetical order, from `first` on and short of `end`."""
        self.save()
        where = f"name >= ? AND name < ? ORDER BY name LIMIT {ROWS}"
        return self._names(f"SELECT name FROM pieces WHERE {where}", first, end)

    def unsaved_names(self) -> list[str]:
        """Return the names that a full disk has kept out of the table."""
        self.save()
        return [row[1] for row in self._unsaved.values() if row]

    def _after(self, cursor: Cursor) -> Cursor | None:
        query = f"SELECT stored_ns, size, digest {_NEXT} LIMIT 1 OFFSET {ROWS - 1}"
        last: list[Cursor] = self._db.execute(query, cursor).fetchall()
        return last[0] if last else None

    def _names(self, query: str, *values: object) -> list[str]:
        joined = f"SELECT group_concat(name, char(10)) FROM ({query})"
        (text,) = self._db.execute(joined, values).fetchone()
        return text.split("\n") if text else []


def is_lack_of_room(error: sqlite3.Error) -> bool:
    """Say whether a write failed. A failing disk shows itself in other ways too."""
    refusals = "SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_CANTOPEN"
    return getattr(error, "sqlite_errorname", "") in refusals
