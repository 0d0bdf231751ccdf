"""Emulated viewers, who download a stream at the pace of playback and measure their experience."""

import asyncio
import ssl
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import aiohttp

from clients.downloads import new_session
from clients.fetching import Fetcher
from clients.live import LiveStream, LiveViewer
from clients.on_demand import OnDemandViewer, Video
from clients.playback import Playback, RuleError
from clients.selection import check_wanted, playable_streams
from telcocdn.errors import InputError, RunError, at
from telcocdn.formats.manifests.dash.live_mpd import LiveMpd
from telcocdn.formats.manifests.hls.live_playlists import LivePlaylists
from telcocdn.formats.manifests.hls.media_playlist import read_media_playlist
from telcocdn.formats.manifests.hls.multivariant import read_multivariant
from telcocdn.formats.manifests.hls.syntax import is_playlist
from telcocdn.formats.manifests.presentation import Document, is_live
from telcocdn.model.viewing import Experience, Visit
from telcocdn.player.plugin import Rule, find_rule

Viewer = LiveViewer | OnDemandViewer


async def _tune_in(fetcher: Fetcher, visit: Visit) -> Viewer:
    """Read the manifests, and return the kind of viewer that they call for."""
    manifest = await fetcher.open()
    if is_playlist(manifest.data):
        fetcher.session = {**fetcher.session, "sf": "h"}
        return await fetcher.persist(partial(_tune_in_to_hls, fetcher, visit, manifest))
    if not is_live(manifest.data):
        return await _on_demand(fetcher, visit, manifest, {})
    mpd = LiveMpd(*manifest, time.time())
    check_wanted(visit, (each.name for each in mpd.renditions()))
    return _live(LiveStream(fetcher, visit, mpd), fetcher, visit, None, manifest)


async def _tune_in_to_hls(
    fetcher: Fetcher, visit: Visit, manifest: Document, pathway: str | None
) -> Viewer:
    """Only a media playlist says whether the stream is live."""
    with at(manifest.url):
        streams, _, variables = read_multivariant(*manifest, pathway)
    streams = playable_streams(streams, visit)
    url = streams[0].url
    first = manifest if url == manifest.url else await fetcher.manifest(url)
    with at(first.url):
        has_ended = read_media_playlist(*first, variables).ended
    if has_ended:
        return await _on_demand(fetcher, visit, manifest, {url: first})
    stream = LiveStream(fetcher, visit, LivePlaylists(*manifest, streams))
    return _live(stream, fetcher, visit, pathway, first)


async def _on_demand(
    fetcher: Fetcher, visit: Visit, manifest: Document, playlists: dict[str, Document]
) -> OnDemandViewer:
    video = Video(fetcher, visit, manifest, playlists)
    return OnDemandViewer(video, await video.periods(), visit)


def _live(
    stream: LiveStream, fetcher: Fetcher, visit: Visit, pathway: str | None, first: Document
) -> LiveViewer:
    fetcher.session = {**fetcher.session, "st": "l"}
    stream.take(stream.manifest.renditions()[0], pathway, first, time.monotonic())
    return LiveViewer(stream, visit)


async def _watch(http: aiohttp.ClientSession, visit: Visit, rule: Rule) -> Experience:
    """Download the segments. A failed one is recorded and skipped; three end the visit."""
    seen = Experience()
    playback, fetcher = Playback(visit, rule, seen), Fetcher(http, visit, seen)
    try:
        await (await _tune_in(fetcher, visit)).watch(playback)
    except RuleError:
        raise
    except (RunError, InputError) as error:
        seen.failures.append(str(error))
    finally:
        await fetcher.close()
    playback.finish()
    return seen


async def check_visit(visit: Visit, tls: ssl.SSLContext | None = None) -> None:
    """Raise the error, if any, that a viewer would meet in the manifests."""
    async with new_session(tls) as http:
        fetcher = Fetcher(http, replace(visit, access=None), Experience())
        try:
            await _tune_in(fetcher, visit)
        finally:
            await fetcher.close()


async def watch_all(
    visits: Iterable[Visit], *, at_once: int | None = None, tls: ssl.SSLContext | None = None
) -> list[Experience]:
    """Run visits side by side; with `at_once`, in order and no more than that many at a time."""
    visits = list(visits)
    turns = asyncio.Semaphore(at_once or len(visits))
    rules = {name: find_rule(name) for name in {visit.abr for visit in visits}}

    async def take_turn(visit: Visit) -> Experience:
        async with turns:
            await asyncio.sleep(visit.start_s)
            return await _watch(http, visit, rules[visit.abr])

    async with new_session(tls) as http:
        tasks = [asyncio.create_task(take_turn(visit)) for visit in visits]
        try:
            return await asyncio.gather(*tasks)
        finally:
            # If one has raised an error, the others must end before their connections do.
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
