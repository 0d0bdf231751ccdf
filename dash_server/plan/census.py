"""The count of how much of one planned video a cache holds."""

from typing import Any

from dash_server.pacing import give_way
from dash_server.plan.state import PlanState
from dash_server.storage.store import Store
from telcocdn.formats.manifests.track_finder import track_keys


async def census(plans: PlanState, store: Store, key: str) -> dict[str, dict[str, Any]]:
    """Return each representation's `files`, and how many are `held`, if only by a first slice."""
    video, counts = plans.current.video_of(key), dict[str, dict[str, Any]]()
    for loaded in video.tracks if video else ():
        count = counts.setdefault(loaded.track.name, {"files": 0, "held": 0})
        for name, _ in track_keys(loaded.track):
            await give_way()
            count["files"] += 1
            count["held"] += name in store or f"{name}#0" in store
    return counts
