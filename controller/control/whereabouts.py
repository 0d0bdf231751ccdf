"""Where a video lives: how much of each of its representations each site holds now."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import urlencode

from controller.caches.client import CacheClient
from controller.control.loop import ControlLoop
from controller.forwarding import Document
from telcocdn.errors import RunError, unknown

_LISTED_VIDEOS, _AT_ONCE = 1000, 16
_KEPT_S, _PAUSE_S = 2.0, 0.2


def videos(loop: ControlLoop) -> Document:
    listed = loop.inventory.scenario.catalog.videos
    return {"count": len(listed), "names": [video.name for video in listed[:_LISTED_VIDEOS]]}


class Whereabouts:
    """The asker of all caches. As anyone may call it, it asks at most five times a second."""

    def __init__(self) -> None:
        self._lock, self._asked_s = threading.Lock(), 0.0
        self._known: dict[str, tuple[float, Document]] = {}

    def of(self, loop: ControlLoop, name: str) -> Document:
        scenario = loop.inventory.scenario
        numbers = {video.name: number for number, video in enumerate(scenario.catalog.videos)}
        if name not in numbers:
            raise unknown("video", name, numbers)
        with self._lock:
            now_s = time.monotonic()
            self._known = {n: each for n, each in self._known.items() if now_s < each[0] + _KEPT_S}
            if name not in self._known:
                time.sleep(max(0, self._asked_s + _PAUSE_S - now_s))
                found, self._asked_s = _ask(loop, numbers[name]), time.monotonic()
                self._known[name] = self._asked_s, found
            return self._known[name][1]


def _ask(loop: ControlLoop, number: int) -> Document:
    scenario = loop.inventory.scenario
    video = scenario.catalog.videos[number]
    owner = next((each.name for each in scenario.tenants if number in each.videos), "")
    route = f"video?{urlencode({'manifest': loop.inventory.manifest_path(video), 'tenant': owner})}"
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        answers = [*pool.map(partial(_census, route), loop.servers)]
    sites: dict[str, dict[str, float]] = {}
    for cache, counts in zip(loop.servers, answers, strict=True):
        for name, count in counts.items():
            shares = sites.setdefault(cache.site_name, {})
            shares[name] = min(1, shares.get(name, 0) + count["held"] / max(count["files"], 1))
    ladder = [{"name": rep.name, "bitrate_bps": rep.bitrate_bps} for rep in video.representations]
    return {"name": video.name, "representations": ladder, "sites": sites}


def _census(route: str, cache: CacheClient) -> dict[str, Any]:
    with suppress(RunError):
        if cache.healthy:
            return dict(cache.ask(route).get("representations", {}))
    return {}
