"""The schedule of plans: one each period, and one whenever a link or a cache fails or returns."""

import math
from collections.abc import Iterator
from itertools import chain

from telcocdn.errors import InputError
from telcocdn.model.outage import Outage, cut_off, degraded, without_links
from telcocdn.model.scenario import Scenario
from telcocdn.workload.forecast import periods


def outage_at(scenario: Scenario, time_s: float) -> Outage:
    now = [fault for fault in scenario.faults if fault.start_s <= time_s < fault.end_s]
    return Outage(
        frozenset((fault.nodes[0], fault.nodes[1]) for fault in now if fault.kind == "link"),
        frozenset(fault.nodes[0] for fault in now if fault.kind == "cache"),
    )


def _changes_s(scenario: Scenario) -> list[float]:
    faults = [fault for fault in scenario.faults if fault.kind in ("link", "cache")]
    times_s = {time_s for fault in faults for time_s in (fault.start_s, fault.end_s)}
    return sorted(time_s for time_s in times_s if time_s < scenario.viewing.duration_s)


def check_outages(scenario: Scenario) -> None:
    """The simulator fails no request, so every viewer must keep a way to the origin."""
    topology = scenario.topology
    for time_s in _changes_s(scenario):
        outage = outage_at(scenario, time_s)
        live = without_links(topology, outage.links)
        if cut_off(live) or not live.ingress or len(outage.caches) == topology.origin:
            raise InputError(
                f"faults: at {time_s:g} s the network is split, or has no ingress or no cache; "
                "only `telcocdn emulate` runs that"
            )


def plans_due(scenario: Scenario) -> Iterator[tuple[float, Scenario, Outage]]:
    changes_s, due = _changes_s(scenario), periods(scenario)
    start_s, told = next(due)
    for next_s, following in chain(due, [(math.inf, told)]):
        for time_s in (start_s, *(each for each in changes_s if start_s < each < next_s)):
            outage = outage_at(scenario, time_s)
            yield time_s, degraded(told, outage), outage
        start_s, told = next_s, following
