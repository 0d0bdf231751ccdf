"""The size of a run, and the simulator's limits, which are checked before it starts."""

from telcocdn.errors import InputError
from telcocdn.model.scenario import Scenario
from telcocdn.workload.sessions import longest_session_s

MAX_SITES = 500
MAX_SEGMENTS = 500_000_000
MAX_SITE_SEGMENTS = 8_000_000_000
MAX_VIEWERS = 10_000_000
MAX_REQUESTS = 20_000_000_000
MAX_SEGMENT_ROWS = 10_000_000
MAX_BYTES = 10**18
MAX_PLANS = 10_000
MAX_TREE_CHANGES = 10_000_000
MAX_LINK_SECONDS = 2_000_000_000


def longest_run_s(scenario: Scenario) -> float:
    """Return a time by which the last viewer has made its last request, if none stalls."""
    return scenario.viewing.duration_s + longest_session_s(scenario)


def python_s(scenario: Scenario) -> float:
    """Return about how long one planner's run would take uncompiled, apart from its planning."""
    topology, plans = scenario.topology, scenario.viewing.duration_s / scenario.planning.period_s
    link_seconds = len(topology.arcs.tail) * longest_run_s(scenario)
    copies = scenario.catalog.segments.sum(dtype=float) * topology.origin * (1 + plans)
    return float(1e-3 * _requests(scenario) + 2e-5 * (link_seconds + copies))


def _viewers(scenario: Scenario) -> float:
    return float((scenario.demand_bps / scenario.catalog.bitrate_bps).sum())


def _requests(scenario: Scenario) -> float:
    duration_s = scenario.viewing.duration_s
    watched_s = _viewers(scenario) * duration_s + sum(
        crowd.viewers * len(crowd.sites) * min(crowd.duration_s, duration_s)
        for crowd in scenario.variation.flash_crowds
    )
    return watched_s / scenario.catalog.segment_s


def check_limits(scenario: Scenario, *, segment_rows: bool = False) -> None:
    catalog, topology, duration_s = scenario.catalog, scenario.topology, scenario.viewing.duration_s
    crowds = scenario.variation.flash_crowds
    viewers, requests = _viewers(scenario), _requests(scenario)
    peak = viewers + max((crowd.viewers * len(crowd.sites) for crowd in crowds), default=0)
    segments = catalog.segments.sum(dtype=float)
    moved = (requests + 1000) * (catalog.size_bytes / catalog.segments).max()
    moved += catalog.size_bytes.sum() * topology.origin
    link_seconds = len(topology.arcs.tail) * longest_run_s(scenario)
    plans = duration_s / scenario.planning.period_s
    changes = plans + 2 * len(scenario.faults) + sum(2 * len(c.audience) for c in scenario.channels)
    trees = changes * len(scenario.channels) * topology.origin
    live_bps = sum(
        float(channel.most_watched(topology.origin, "fixed").viewers_bps.sum())
        for channel in scenario.channels
    )
    for place, amount, what, limit in [
        ("topology", topology.origin, "sites", MAX_SITES),
        ("catalog", segments, "segments", MAX_SEGMENTS),
        ("catalog", segments * topology.origin, "segments × sites", MAX_SITE_SEGMENTS),
        ("demand", peak, "viewers at once", MAX_VIEWERS),
        ("viewing.duration", requests, "requests", MAX_REQUESTS),
        ("--segments", requests * segment_rows, "rows", MAX_SEGMENT_ROWS),
        ("viewing.duration", link_seconds, "seconds × directed links", MAX_LINK_SECONDS),
        ("planning.period", plans, "plans", MAX_PLANS),
        ("catalog", moved, "bytes", MAX_BYTES),
        ("channels", live_bps * duration_s / 8, "bytes", MAX_BYTES),
        ("channels", trees, "channels × sites × changes of plan or audience", MAX_TREE_CHANGES),
    ]:
        if amount > limit:
            raise InputError(
                f"{place}: {amount:,.0f} {what} are past the simulator's limit of {limit:,}"
            )
