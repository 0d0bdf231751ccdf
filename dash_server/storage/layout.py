"""What all of a cache's processes know of its store: the disks, and which files were verified."""

import math
import mmap
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from telcocdn.errors import InputError
from telcocdn.model.delivery import home_score

MAX_DISKS = 250
NO_DISK = -1

_MARKS, _HEAD_BYTES, _SITE_AT = 2**20, 4096, 16 + MAX_DISKS


class Folder(NamedTuple):
    """One disk of a store, and its share of the pieces."""

    path: str
    weight: float


def check_folders(folders: Sequence[Path]) -> None:
    if len(folders) > MAX_DISKS:
        raise InputError(f"{len(folders)} folders are more than the limit of {MAX_DISKS}")
    real = [Path(os.path.realpath(folder)) for folder in folders]
    for number, folder in enumerate(real):
        for other in real[:number]:
            if folder.is_relative_to(other) or other.is_relative_to(folder):
                raise InputError(f"{folder} and {other} overlap; give one folder on each disk")


class SharedState:
    """Memory that all workers share. The main process writes all but the `marks`."""

    def __init__(self, descriptor: int | None = None) -> None:
        self.descriptor = os.memfd_create("shared") if descriptor is None else descriptor
        os.ftruncate(self.descriptor, _HEAD_BYTES + 4 * _MARKS)
        self._memory = memoryview(mmap.mmap(self.descriptor, 0))
        self.renamings = self._memory[:8].cast("Q")
        """One number, which changes with the site's name."""
        self.cramped_until_s = self._memory[8:16].cast("d")
        """One monotonic time, until which a disk is full and deleted files must not stay open."""
        self.readable = self._memory[16:_SITE_AT]
        """By disk, whether a worker may serve a file there without asking the main process."""
        self.marks = self._memory[_HEAD_BYTES:].cast("I")
        """A hash of each file that was verified, until another's takes its place."""

    def close(self) -> None:
        os.close(self.descriptor)

    @property
    def site(self) -> str:
        return bytes(self._memory[_SITE_AT:_HEAD_BYTES]).rstrip(b"\0").decode(errors="replace")

    @site.setter
    def site(self, name: str) -> None:
        if name != self.site:
            room = _HEAD_BYTES - _SITE_AT
            self._memory[_SITE_AT:_HEAD_BYTES] = name.encode().ljust(room, b"\0")[:room]
            self.renamings[0] += 1


def disk_for(digest: int, folders: Sequence[Folder], usable: Sequence[int]) -> int:
    """Return the disk on which a new piece goes, by rendezvous hashing over the usable ones."""
    if len(folders) == 1:
        return 0 if usable[0] else NO_DISK
    best, best_score = NO_DISK, -math.inf
    for disk, folder in enumerate(folders):
        if (
            usable[disk]
            and (score := home_score(disk, folder.weight, digest >> 29, 0)) > best_score
        ):
            best, best_score = disk, score
    return best
