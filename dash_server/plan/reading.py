"""The reader of a site plan as it arrives, which lets viewers go first however long it is."""

import pickle
from typing import Any

from dash_server.offload import Offload
from dash_server.pacing import give_way
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.site_plan import SitePlan, read_site_plan, read_site_video

_LONG_BYTES = 200_000
_VIDEOS_AT_ONCE = 100


async def receive_site_plan(body: bytes) -> SitePlan:
    if len(body) <= _LONG_BYTES:
        document, batches = _split(body)
    else:
        parser = Offload()
        try:
            document, batches = await parser.call(_split, body)
        finally:
            await parser.rest()
    plan = read_site_plan(document)
    for batch in batches:
        for video in pickle.loads(batch):
            await give_way()
            plan.videos.append(read_site_video(plan, video))
    return plan


def _split(body: bytes) -> tuple[Any, list[bytes]]:
    """Return a plan without its videos, and those in batches that are quick to unpack."""
    document = parse_json(body.decode(errors="replace"))
    if not (isinstance(document, dict) and isinstance(document.get("videos"), list)):
        return document, []
    videos = document.pop("videos")
    starts = range(0, len(videos), _VIDEOS_AT_ONCE)
    return document, [pickle.dumps(videos[at : at + _VIDEOS_AT_ONCE]) for at in starts]
