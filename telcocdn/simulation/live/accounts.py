"""The live channels of one run: when their rates change, and what these add to its figures."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from telcocdn.formats.scenario.background import FULL
from telcocdn.metrics.channels import channel_figures, live_metrics
from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.channels import Tree
from telcocdn.model.scenario import Scenario
from telcocdn.simulation.live.rates import Choices, Rates, Stream, share_links
from telcocdn.simulation.routes import RouteTable
from telcocdn.simulation.world import Tally


def changes_s(scenario: Scenario) -> list[int]:
    """Return the seconds of the run, after its first, at which an audience comes or goes."""
    viewing = scenario.viewing
    seconds = {
        _second(scenario, time_s)
        for channel in scenario.channels
        for audience in channel.during(viewing.start_s, viewing.end_s).audience
        for time_s in (audience.start_s, audience.end_s)
    }
    return sorted(seconds - {0})


def _second(scenario: Scenario, time_s: float) -> int:
    """Return the first whole second of the run from a time on. Everyone leaves when it ends."""
    viewing = scenario.viewing
    return math.ceil(min(max(time_s - viewing.start_s, 0), viewing.duration_s) - 1e-9)


class Live:
    """The channels' present rates, and their sums over the seconds that have passed."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.second = scenario, 0
        self.changes_s = changes_s(scenario)
        """Those that are yet to come. The run must stop at each."""
        self._choices = [Choices.of(each, scenario.viewing.access) for each in scenario.channels]
        self._rates, self._sums = np.zeros((2, len(scenario.channels), len(Rates._fields)))
        self._first_half = self._sums.copy()
        self.load_bps, self.link_bytes = np.zeros((2, len(scenario.topology.arcs.tail)))

    def follow(
        self, trees: Mapping[str, Tree], routes: RouteTable, cache_of: Ints, background_bps: Floats
    ) -> None:
        """Set the rates from now on."""
        scenario, caches, streams = self._scenario, dict(enumerate(cache_of.tolist())), {}
        for number, channel in enumerate(scenario.channels):
            present = tuple(
                each
                for each in channel.audience
                if _second(scenario, each.start_s) <= self.second < _second(scenario, each.end_s)
            )
            if present:
                now = replace(channel, audience=present).served_from(caches)
                tree = trees.get(channel.name, Tree())
                streams[number] = Stream(scenario, now, self._choices[number], tree, routes)
        room_bps = np.maximum(FULL * scenario.topology.arcs.capacity_bps - background_bps, 0)
        share_links([*streams.values()], room_bps)
        self._rates[:], self.load_bps[:] = 0, 0
        for number, stream in streams.items():
            self._rates[number] = stream.rates()
            self.load_bps += stream.load_bps()

    def run_until(self, second: int, tally: Tally) -> int:
        """Count the seconds before this one, and return the bytes that the origin sent in them."""
        since, self.second = self.second, max(second, self.second)
        if since == self.second or not self._rates.any():
            return 0
        before = self._total("entering", self._sums)
        self._sums += self._rates * (second - since)
        self.link_bytes += self.load_bps / 8 * (second - since)
        points = np.arange(since // tally.interval_s, (second - 1) // tally.interval_s + 1)
        bounds = np.clip(np.array([points, points + 1]) * tally.interval_s, since, second)
        per_second = self.load_bps[self._scenario.topology.arcs.is_ingress].sum() / 8
        tally.series["interdomain"][points] += per_second * (bounds[1] - bounds[0])
        return self._total("entering", self._sums) - before

    def is_due(self) -> bool:
        """Say whether an audience has come or gone since this was last asked."""
        before, self.changes_s = self.changes_s, [s for s in self.changes_s if s > self.second]
        return len(before) > len(self.changes_s)

    def note_halfway(self) -> None:
        self._first_half = self._sums.copy()

    @staticmethod
    def _total(name: str, sums: Floats) -> int:
        return int(sums[:, Rates._fields.index(name)].round().sum())

    def add_to(self, run: dict[str, Any]) -> None:
        """Add what the links and the plans have not counted to a run's figures."""
        metrics, settled = run["metrics"], run["metrics"]["settled"]
        totals = {name: self._total(name, self._sums) for name in Rates._fields}
        late = {name: totals[name] - self._total(name, self._first_half) for name in totals}
        for figures, amounts in (metrics, totals), (settled, late):
            for source in "local", "peer", "origin":
                figures["bytes_by_source"][source] += amounts[source]
                figures["delivered_bytes"] += amounts[source]
        settled["interdomain_bytes"] += late["entering"]
        causes = metrics["origin_bytes_by_cause"]
        causes["first_sight"] += totals["distinct"]
        causes["not_cacheable"] += totals["entering"] - totals["distinct"]
        for link, size in zip(run["links"], self.link_bytes.tolist(), strict=True):
            link["live_bytes"] = round(size)
        run["channels"] = [*map(self._figures, range(len(self._sums)))]
        metrics |= live_metrics(run["channels"])

    def _figures(self, number: int) -> dict[str, Any]:
        scenario, sums = self._scenario, Rates(*self._sums[number].tolist())
        channel = scenario.channels[number]
        return channel_figures(
            channel.name,
            sessions=sum(
                each.viewers * len(each.sites)
                for each in channel.audience
                if _second(scenario, each.start_s) < _second(scenario, each.end_s)
            ),
            watched_s=sums.watched_s,
            stalled_s=max(round(sums.present_s - sums.watched_s, 6), 0.0),
            bitrate_bps=sums.video_bits / sums.watched_s if sums.watched_s else None,
            delivered_bytes=sum(map(round, (sums.local, sums.peer, sums.origin))),
            distinct_bytes=round(sums.distinct),
            interdomain_bytes=round(sums.entering),
            isp_bytes=round(sums.inside),
        )
