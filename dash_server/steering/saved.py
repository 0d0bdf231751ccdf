"""The steering table on disk, from which a restarted steering server starts."""

import hashlib
import logging
import os
from collections.abc import Iterable
from pathlib import Path

from dash_server.steering.steerer import Steerer
from telcocdn.errors import InputError
from telcocdn.formats.io.documents import write_text
from telcocdn.formats.manifests.steering_table import SteeringTable, read_steering_table

log = logging.getLogger(__name__)


def default_folder(controllers: Iterable[str], port: int) -> Path:
    """Return a folder in the user's state folder, for these controllers and this port alone."""
    base = os.environ.get("XDG_STATE_HOME", "")
    if not base.startswith("/"):
        try:
            base = str(Path.home() / ".local/state")
        except RuntimeError:
            base = "/var/lib"
    digest = hashlib.sha256(" ".join(sorted(controllers)).encode()).hexdigest()
    return Path(base, "telcocdn", f"steer-{port}-{digest[:12]}")


class SavedTable:
    """The file of the last table. Its modification time is when a controller last confirmed it."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "steering.json"
        self._written: SteeringTable | None = None
        self._failing = False

    async def load(self) -> tuple[Steerer, float] | None:
        """Return the table and the time of its confirmation, unless there is none to use."""
        try:
            confirmed_s = self._path.stat().st_mtime
            steerer = await Steerer.of(read_steering_table(self._path.read_bytes()))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, InputError) as error:
            log.warning("%s is ignored: %s", self._path, getattr(error, "strerror", error))
            return None
        log.info("took the table in %s", self._path)
        self._written = steerer.table
        return steerer, confirmed_s

    def holds(self, table: SteeringTable) -> bool:
        """Say whether writing this table would change nothing, or has just failed."""
        return table is self._written

    def save(self, table: SteeringTable, confirmed_s: float) -> None:
        """Write the table if it is new, and set the time. A failure is logged once."""
        try:
            if self._failing or not (self.holds(table) and self._path.exists()):
                write_text(self._path, table.model_dump_json())
            os.utime(self._path, (confirmed_s, confirmed_s))
            self._failing = False
        except (OSError, InputError) as error:
            if not self._failing:
                log.warning("%s; a restart will lose the table, so give --state a folder", error)
            self._failing = True
        self._written = table
