"""The headline metrics of a run's second half, by which time the caches have settled."""

from typing import Any, NamedTuple

from telcocdn.model.arrays import Ints, Records
from telcocdn.model.delivery import SOURCES
from telcocdn.model.scenario import Viewing
from telcocdn.simulation.accounts.histogram import spread
from telcocdn.simulation.world import World


class Reading(NamedTuple):
    """A copy of a run's counts at one moment."""

    interdomain_bytes: int
    bytes_by_source: Ints
    arcs: Records
    startups: Records

    @classmethod
    def of(cls, world: World) -> "Reading":
        return cls(
            int(world.tally.totals["interdomain"][0]),
            world.tally.bytes_by_source.sum(axis=0),
            world.traffic.arcs.copy(),
            world.playback.startups.copy(),
        )


def settled_figures(viewing: Viewing, halfway: Reading, end: Reading) -> dict[str, Any]:
    ingress, by_source = end.arcs["ingress"] > 0, end.bytes_by_source - halfway.bytes_by_source
    isp_bytes = round(float((end.arcs["total"] - halfway.arcs["total"])[~ingress].sum()))
    startups = end.startups.copy()
    startups["count"] -= halfway.startups["count"]
    return {
        "start_s": viewing.halfway_s,
        "interdomain_bytes": end.interdomain_bytes - halfway.interdomain_bytes,
        "fill_bytes": round(float((end.arcs["moved"] - halfway.arcs["moved"])[ingress].sum())),
        "isp_bytes": isp_bytes,
        "delivered_bytes": int(by_source.sum()),
        "bytes_by_source": dict(zip(SOURCES, by_source.tolist(), strict=True)),
        "startup_s": spread(startups),
    }
