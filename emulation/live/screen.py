"""The visitor's own viewer: it fetches the page's segments from a site's viewer host."""

import json
import re
import secrets
import socket
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from functools import lru_cache
from http.client import HTTPConnection, HTTPException, HTTPMessage
from itertools import pairwise
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from controller.api.server import Answer
from dash_server.media.sources import Folder, in_segments, read_presentation
from emulation.faults import Faults
from emulation.media.content import manifest_path
from emulation.network import layout
from emulation.system.namespaces import entered
from emulation.testbed import Testbed
from telcocdn.errors import InputError, RunError, unknown
from telcocdn.formats.http.cache_status import read_served
from telcocdn.formats.http.cmcd import cmcd_headers
from telcocdn.formats.manifests.references import without_server
from telcocdn.formats.manifests.steering import STEERING_PATH, pathway, read_priority
from telcocdn.formats.manifests.tracks import Track
from telcocdn.model.outage import without_links

DELIVERY_HEADER = "Telcocdn-Delivery"

_MOST_AT_ONCE, _CACHES_TRIED = 8, 4
_CONNECT_S, _READ_S, _KNOWN_S = 1.0, 8.0, 2.0
_CACHE_ENTRY = re.compile(r'"([^"]*)"[^,]*detail=(\w+)')


class Screen:
    """The source of the page's video. Like a player, it follows steering and fails over."""

    def __init__(self, testbed: Testbed, faults: Faults) -> None:
        self._testbed, self._faults, self._topology = testbed, faults, testbed.scenario.topology
        self._videos = {video.name: video for video in testbed.scenario.catalog.videos}
        self._by_pathway = {
            pathway(s.name): number for number, s in enumerate(self._topology.sites)
        }
        self._priorities: dict[int, tuple[float, list[int]]] = {}
        self._routes: tuple[float, list[dict[str, Any]]] = 0.0, []
        self._turns = threading.BoundedSemaphore(_MOST_AT_ONCE)
        self._tracks = lru_cache(64)(self._read_tracks)

    def describe(self, video: str) -> dict[str, Any]:
        rungs = [
            {
                "name": name,
                "bitrate_bps": t.bitrate_bps,
                "codecs": t.format.codecs,
                "segments": len(t),
            }
            for name, t in self._tracks(video).items()
        ]
        return {"name": video, "representations": rungs}

    def segment(self, asked: Mapping[str, str]) -> Answer:
        """Fetch the segment with a `number` from 1, or with 0 the initialization segment."""
        site, tracks = (
            self._topology.site(asked.get("site", "")),
            self._tracks(asked.get("video", "")),
        )
        if (track := tracks.get(name := asked.get("representation", ""))) is None:
            raise unknown("representation", name, tracks)
        if not re.fullmatch("[0-9]{1,9}", text := asked.get("number", "")) or int(text) > len(
            track
        ):
            raise InputError(f"number: must be from 0 to {len(track)}")
        place = track.location(int(text) - 1) if int(text) else track.init
        assert place
        headers = cmcd_headers({"sid": (identity := secrets.token_hex(8))})
        headers |= {"Range": "bytes={}-{}".format(*place.span)} if place.span else {}
        if not self._turns.acquire(timeout=_READ_S):
            raise RunError("too many visitors are watching at once")
        try:
            for cache in self._caches(site)[:_CACHES_TRIED]:
                with suppress(OSError, HTTPException):
                    target = without_server(place.url)
                    said, body = self._get(site, cache, layout.HTTP_PORT, target, headers)
                    delivery = {"id": identity, **self._delivery(site, cache, said)}
                    return Answer(200, body, "video/mp4", {DELIVERY_HEADER: json.dumps(delivery)})
        finally:
            self._turns.release()
        raise RunError(f"viewers at {self._topology.names[site]} can reach no cache that has it")

    def _read_tracks(self, name: str) -> dict[str, Track]:
        """Return the rungs of a video's first period that a browser can be fed, lowest first."""
        if name not in self._videos:
            raise unknown("video", name, self._videos)
        source, path = Folder(self._testbed.origin_root), manifest_path(self._videos[name])
        tracks = sorted(read_presentation(source, path, name), key=lambda each: each.bitrate_bps)
        playable = (t for t in tracks if t.format.kind == "video" and t.init and not t.period)
        if not (rungs := {track.name: in_segments(track, source) for track in playable}):
            raise InputError(f"the page plays only MP4 video, and {name!r} has none")
        return rungs

    def _caches(self, site: int) -> list[int]:
        """Return the caches to try, as steering last gave them."""
        asked_s, caches = self._priorities.get(site, (0.0, [site]))
        if time.monotonic() > asked_s + _KNOWN_S:
            with suppress(OSError, HTTPException, InputError):
                origin = self._topology.origin
                _, body = self._get(site, origin, layout.STEERING_PORT, STEERING_PATH, {})
                caches = [self._by_pathway[name] for name in read_priority(body)[0]]
            self._priorities[site] = time.monotonic(), caches
        return caches

    def _get(
        self, site: int, node: int, port: int, target: str, headers: dict[str, str]
    ) -> tuple[HTTPMessage, bytes]:
        with entered(Path(f"/proc/{self._testbed.network.viewers[site].pid}"), "net"):
            line = socket.socket()
        with line, closing(HTTPConnection(layout.server(node).ip, port)) as http:
            line.settimeout(_CONNECT_S)
            line.connect((http.host, port))
            line.settimeout(_READ_S)
            http.sock = line
            http.request("GET", target, headers=headers)
            if (response := http.getresponse()).status not in (200, 206):
                raise HTTPException(response.status)
            return response.headers, response.read()

    def _delivery(self, site: int, cache: int, said: HTTPMessage) -> dict[str, Any]:
        """Say where a segment came from, by its `Cache-Status`, and over which links."""
        names, served = self._topology.names, read_served(dict(said))
        chain = _CACHE_ENTRY.findall(said.get("Cache-Status", ""))
        stops = [names[-1]] * bool(chain and chain[0][1] == "origin")
        stops += [name for name in (unquote(name) for name, _ in chain[:-1]) if name in names]
        stops.append(names[cache])
        links = [
            link for hop in pairwise(stops) for link in self._links(*hop, self._plans_routes())
        ]
        links += self._links(names[cache], names[site], [])
        how = {"source": served.source, "fallback": served.fallback}
        return {**how, "cache": names[cache], "stops": stops, "links": links}

    def _links(self, src: str, dst: str, routes: list[dict[str, Any]]) -> Iterator[list[str]]:
        """Yield the links of the plan's paths that still work, or else those of the shortest."""
        topology, names = self._topology, self._topology.names
        cut = [nodes for kind, nodes in self._faults.broken if kind == "link"]
        dead = [{names[node] for node in nodes} for nodes in cut]
        planned = [
            p["via"] for r in routes if (r["src"], r["dst"]) == (src, dst) for p in r["paths"]
        ]
        paths = [via for via in planned if all({*link} not in dead for link in pairwise(via))]
        if not paths and src != dst:
            live = without_links(topology, {(a, b) for a, b in cut})
            paths = [[names[node] for node in live.shortest_path(*map(names.index, (src, dst)))]]
        for via in paths:
            yield from map(list, pairwise(via))

    def _plans_routes(self) -> list[dict[str, Any]]:
        if time.monotonic() > self._routes[0] + _KNOWN_S:
            self._routes = time.monotonic(), self._routes[1]
            with suppress(ConnectionError, RunError):
                self._routes = time.monotonic(), self._testbed.controller("/plan")["routes"]
        return self._routes[1]
