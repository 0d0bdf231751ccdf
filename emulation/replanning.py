"""The plans of a run: asking the controller for one each period, and the bytes under each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from emulation.measure import OriginBytes
from emulation.testbed import Testbed
from telcocdn.model.scenario import Scenario
from telcocdn.model.variation import DAY_S
from telcocdn.workload.forecast import period_spans, periods

_ENDLESS_HISTORY_S = 400 * DAY_S


def _briefings(scenario: Scenario) -> Iterator[tuple[float, Scenario | None]]:
    """Yield each period's start, and what the controller is told then, if anything."""
    if scenario.planning.is_forecast:
        # The first forecast stands for the past before the run. The caches measure the rest.
        yield next(periods(scenario))
        for start_s, _ in [*period_spans(scenario)][1:]:
            yield start_s - scenario.viewing.start_s, None
        return
    for start_s, told in periods(scenario):
        # A controller takes its scenario's demand for the part of the history that no cache saw.
        yield start_s, replace(told, planning=replace(told.planning, history_s=_ENDLESS_HISTORY_S))


class Plans:
    """One planner's successive plans. Make it before the controller starts."""

    def __init__(self, testbed: Testbed, scenario: Scenario) -> None:
        self._testbed, self._briefings = testbed, _briefings(scenario)
        _, first = next(self._briefings)
        assert first
        testbed.tell(first)
        self._upcoming = next(self._briefings, None)
        self._due: tuple[float, Scenario | None] | None = None
        self._fill = _FillMeter(testbed)
        self._number = self._origin_before = 0
        self._starts_s, self._filled = [0.0], [0]
        """For each plan: when it took effect, and all fill up to the end of its own."""
        self._samples = [(0.0, 0, 0)]
        self.rolling_out = False

    def begin(self) -> None:
        """Start counting, as the first viewers are about to arrive."""
        self._number = self._testbed.status()["current"]["number"]
        self._origin_before = self._testbed.origin_bytes()

    def step(self, now_s: float) -> None:
        """Follow the rollout, read the origin's counter, and ask for a plan if one is due."""
        testbed, status = self._testbed, dict[str, Any]()
        with testbed.despite_faults():
            status = testbed.controller("/status") if testbed.scenario.faults else testbed.status()
        sent = testbed.origin_bytes() - self._origin_before
        if current := status.get("current"):
            self._fill.update(status["state"], sent)
            if current["number"] != self._number:
                self._number = current["number"]
                self._starts_s.append(now_s)
                self._filled.append(self._fill.bytes)
            elif not status["target"]:
                self._filled[-1] = self._fill.bytes
            self.rolling_out = status["state"] not in ("ready", "failed")
            with testbed.despite_faults():
                self._ask_if_due(now_s, sent)
        self._samples.append((now_s, sent, self._fill.bytes))

    def _ask_if_due(self, now_s: float, sent: int) -> None:
        while self._upcoming and self._upcoming[0] <= now_s:
            self._due, self._upcoming = self._upcoming, next(self._briefings, None)
        # A request would start the rollout afresh, so that with short periods none would ever end.
        too_late = now_s > self._testbed.scenario.viewing.duration_s + 0.5
        if not self._due or self.rolling_out or too_late:
            return
        if told := self._due[1]:
            self._testbed.tell(told)
            self._testbed.controller("/reload", {})
        self._testbed.controller("/plan", {})
        self._fill.update("planning", sent)
        self._due, self.rolling_out = None, True

    def origin_bytes(self) -> OriginBytes:
        times_s, sent, fill = np.array(self._samples).T
        # The origin and the caches are read a moment apart, which must not make a total fall.
        for_viewers = np.minimum.accumulate((sent - fill)[::-1])[::-1].clip(0)
        return OriginBytes(times_s, for_viewers, fill)

    def rows(self, first_fill_bytes: int) -> list[dict[str, float]]:
        origin = self.origin_bytes()
        viewed = np.diff(np.interp([*self._starts_s, np.inf], origin.times_s, origin.for_viewers))
        filled = np.diff([-first_fill_bytes, *self._filled[:-1], self._fill.bytes])
        return [
            {"start_s": start_s, "interdomain_bytes": round(size), "fill_bytes": fill}
            for start_s, size, fill in zip(
                self._starts_s, viewed.tolist(), filled.tolist(), strict=True
            )
        ]


class _FillMeter:
    """What the origin sends during rollouts, beyond channels and what viewers receive from it."""

    def __init__(self, testbed: Testbed) -> None:
        self.bytes = 0
        self._testbed, self._state = testbed, "ready"
        self._by_site: dict[int, int] = {}
        self._received = self._unexplained = 0

    def update(self, state: str, sent: int) -> None:
        before, self._state = self._state, state
        if before == state == "ready":
            return
        beyond = sent - self._viewers_bytes() - self._testbed.channel_bytes().total()
        if before == "ready" or before == state == "planning":
            self._unexplained = beyond - self.bytes
        self.bytes = max(self.bytes, beyond - self._unexplained)

    def _viewers_bytes(self) -> int:
        for site in [*self._testbed.caches]:
            with self._testbed.despite_faults():
                size = self._testbed.server_status(site)["bytes_by_source"]["origin"]
                last, self._by_site[site] = self._by_site.get(site, 0), size
                self._received += size - last * (size >= last)  # A cache may have restarted.
        return self._received
