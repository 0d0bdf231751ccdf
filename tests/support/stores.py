"""Stores for tests: one that is driven without a cache, and files as any release writes them."""

import hashlib
import json
import math
import time
import zlib

from dash_server.storage.eviction import Limits
from dash_server.storage.layout import NO_DISK, SharedState
from dash_server.storage.objects import Body, Content, Metadata
from dash_server.storage.reader import Reader
from dash_server.storage.store import Store
from tests.support.local_servers import on_loop


def file_of(folder, name):
    digest = hashlib.sha256(name.encode()).hexdigest()
    return folder / digest[:2] / digest


def write_store(folder, bodies):
    """Write a store without an index, from pairs of a name and a body."""
    for number in range(256):
        (folder / f"{number:02x}").mkdir(parents=True, exist_ok=True)
    (folder / "telcocdn-store").write_text("version 1\n")
    headers, now_s = {"Content-Type": "video/iso.segment"}, time.time()
    for name, body in bodies:
        fields = [name, len(body), 0, len(body), headers, now_s, None]
        rest = json.dumps(fields).encode() + b"\n" + body
        file_of(folder, name).write_bytes(b"%08x%b" % (zlib.crc32(rest), rest))


def stored_files(*folders):
    return sorted(path for folder in folders for path in folder.glob("??/*") if not path.suffix)


def lru_of(size):
    return {None: Limits(math.inf, size)}


class DrivenStore:
    """A store whose every call has reached the disk when it returns."""

    def __init__(self, folders, capacity_bytes, clock=time.monotonic):
        self._shared, self._tenant_of = SharedState(), lambda name: None
        try:
            self.store = store = Store(folders, capacity_bytes, self._shared, clock)
        except Exception:
            self._shared.close()
            raise
        self.areas, self.reader = (
            store.areas,
            Reader(store.folders, self._shared, store.disk_at_once, 0),
        )
        on_loop(store.open)
        on_loop(lambda: self._settle(linger=False))

    def close(self):
        if self._shared.descriptor >= 0:
            on_loop(self.store.close)
            on_loop(self.reader.close)
            self._shared.close()
            self._shared.descriptor = -1

    def names(self):
        async def names():
            return {name async for name, _ in self.store.names()}

        return on_loop(names)

    def put(self, name, body=b"x" * 10, *, pinned=False, weight=1):
        async def put():
            area = self.areas.area(self._tenant_of(name))
            if writing := self.store.reserve(name, len(body), area, pinned=pinned, weight=weight):
                content = Content(Body(body), Metadata(len(body), {}, 0))
                await self.reader.write(writing.disk, writing.aside, name, content)
                self.store.commit(writing, None)
            await self.store.flush()
            return bool(writing)

        return on_loop(put)

    def get(self, name):
        async def get():
            if (disk := await self.store.locate(name)) == NO_DISK:
                return None
            try:
                return bytes((await (await self.reader.open(name, disk)).content()).body)
            except (OSError, ValueError) as error:
                self.store.cannot_read(name, disk, error)
                await self.store.flush()

        return on_loop(get)

    def hit(self, name, weight=1):
        on_loop(lambda: self.areas.refresh(self.store.slot(name), weight))

    def arrange(self, is_pinned, limits, tenant_of=lambda name: None, *, linger=False, **policy):
        async def arrange():
            self._tenant_of = tenant_of
            self.areas.set_limits(limits, **policy)
            async for name, slot in self.store.names():
                self.areas.place(slot, self.areas.area(tenant_of(name)), pinned=is_pinned(name))
            await self._settle(linger=linger)

        on_loop(arrange)

    async def _settle(self, *, linger):
        [*self.areas.settle(linger=linger)]
        self.areas.finish_change()
        await self.store.flush()
