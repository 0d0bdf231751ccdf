"""The background check of every stored file, which finds the damage that no system call made."""

import asyncio
import random
import time

from dash_server.storage.layout import NO_DISK
from dash_server.storage.reader import Reader
from dash_server.storage.store import Store

FIRST_PASS_S, PASS_EVERY_S = 60.0, 86400.0
BYTES_PER_S, FILES_PER_S = 8e6, 50
"""The pace, for each disk."""


async def scrub(store: Store, reader: Reader) -> None:
    """Verify all files, again and again, and drop the damaged ones."""
    await store.opened.wait()
    await asyncio.sleep(FIRST_PASS_S)
    # A cache that restarts more often than a pass takes must not check the same files each time.
    await _check_all(store, reader, skipped=random.randrange(len(store.slots) + 1))
    while True:
        begun_s = time.monotonic()
        await _check_all(store, reader)
        await asyncio.sleep(begun_s + PASS_EVERY_S - time.monotonic())


async def _check_all(store: Store, reader: Reader, skipped: int = 0) -> None:
    async for name, slot in store.names():
        if (skipped := skipped - 1) >= 0:
            continue
        size, disk = 0, store.disk_at_once(store.slots.keys[slot])
        try:
            size = 0 if disk == NO_DISK else await reader.check(name, disk)
        except (OSError, ValueError) as error:
            store.cannot_read(name, disk, error)
        await asyncio.sleep(max(size / BYTES_PER_S, 1 / FILES_PER_S) / len(store.disks))
