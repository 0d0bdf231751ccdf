"""The part of a log that the testbed replays: its busiest time, and a sample of its sessions."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from telcocdn.errors import caution
from telcocdn.model.arrays import Bools, Floats, Records
from telcocdn.model.scenario import Scenario, Viewing
from telcocdn.model.trace import Trace
from telcocdn.workload.forecast import past_viewers

_SAMPLE_STREAM = 9
_PEAK_S = 10
_REQUESTS_TO_START = 2  # The manifest and an init segment.


class Load(NamedTuple):
    """What viewers ask of the machine when their traffic is highest."""

    bps: float
    requests_per_s: float


class _PortableTrace(Trace):
    """A trace that can be pickled, and so be handed into the testbed's namespaces."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _PortableTrace, ([*self.between(0, math.inf)], self._segment_s, self.about)

    def __init__(self, batches: Any, segment_s: float, about: dict[str, Any]) -> None:
        super().__init__(batches, segment_s, about, made_catalog=False)
        self._segment_s = segment_s


class Log:
    """A scenario's logged sessions of the `kept` representations, each cut to `longest_s`."""

    def __init__(self, scenario: Scenario, kept: Bools, longest_s: float) -> None:
        assert scenario.trace is not None
        self._scenario, self._trace, self._kept = scenario, scenario.trace, kept
        self._segment_s = scenario.catalog.segment_s
        self._most = max(1, int(longest_s / self._segment_s))

    def _between(self, start_s: float, end_s: float) -> Iterator[Records]:
        for records in self._trace.between(start_s, end_s):
            yield records[self._kept[records["representation"]]]

    def _asked(self, records: Records) -> tuple[Floats, Floats]:
        """Return each session's length in seconds, and its bits."""
        length_s = np.minimum(records["segments"], self._most) * self._segment_s
        return length_s, length_s * self._scenario.catalog.bitrate_bps[records["representation"]]

    def busiest_s(self, length_s: float) -> float:
        """Return the start of the span of this length whose sessions ask for the most bytes."""
        viewing = self._scenario.viewing
        bits = np.zeros(int(viewing.duration_s // length_s) + 1)
        for records in self._between(viewing.start_s, viewing.end_s):
            spans = (records["time_s"] - viewing.start_s) // length_s
            np.add.at(bits, spans.astype(int), self._asked(records)[1])
        return viewing.start_s + int(bits.argmax()) * length_s

    def load(self, viewing: Viewing) -> Load:
        """Return the highest ten-second means of the sessions that start in a span."""
        seconds = math.ceil(viewing.duration_s + self._most * self._segment_s) + _PEAK_S
        steps = np.zeros((2, seconds))
        for records in self._between(viewing.start_s, viewing.end_s):
            length_s, bits = self._asked(records)
            first = (records["time_s"] - viewing.start_s).astype(int)
            whole_s = np.ceil(length_s).astype(int)
            requests = length_s / self._segment_s + _REQUESTS_TO_START
            for row, amount in zip(steps, (bits, requests), strict=True):
                np.add.at(row, first, amount / whole_s)
                np.add.at(row, first + whole_s, -amount / whole_s)
        window = min(_PEAK_S, math.ceil(viewing.duration_s))
        mean = np.full(window, 1 / window)
        return Load(*(float(np.convolve(row.cumsum(), mean).max()) for row in steps))

    def replayed_in(self, scaled: Scenario, share: float) -> Scenario:
        """Give a scaled scenario a seeded share of the sessions, and their mean as its demand.

        Those from before its start are sampled too, for forecasts and the warm-up.
        """
        asked, viewing = self._scenario.viewing, scaled.viewing
        rng = np.random.default_rng([scaled.seed, _SAMPLE_STREAM])
        counts = Counter(sessions=0, replayed_sessions=0, shortened_sessions=0)

        def sample() -> Iterator[Records]:
            for logged in self._between(0, asked.end_s):
                times_s = logged["time_s"]
                chosen = (rng.random(len(logged)) < share) & (times_s < viewing.end_s)
                fitted = self._fitted(logged, scaled)
                played = chosen & (times_s >= viewing.start_s)
                counts.update(
                    sessions=int((times_s >= asked.start_s).sum()),
                    replayed_sessions=int(played.sum()),
                    shortened_sessions=int((fitted["segments"] < logged["segments"])[played].sum()),
                )
                yield fitted[chosen]

        trace = _PortableTrace(sample(), self._segment_s, {})
        trace.about = self._trace.about | counts
        if counts["replayed_sessions"] < counts["sessions"] or counts["shortened_sessions"]:
            caution(
                "the testbed replays {replayed_sessions:,} of the log's {sessions:,} sessions, "
                "and shortens {shortened_sessions:,} of those".format_map(counts)
            )
        scaled = replace(scaled, trace=trace, demand_bps=np.zeros_like(scaled.demand_bps))
        viewers = past_viewers(scaled, viewing.start_s, viewing.end_s)
        return replace(scaled, demand_bps=viewers * scaled.catalog.bitrate_bps)

    def _fitted(self, logged: Records, scaled: Scenario) -> Records:
        """Start each session as far through its video as before, and keep its length if it fits."""
        fitted = logged.copy()
        fitted["representation"] = (np.cumsum(self._kept) - 1)[logged["representation"]]
        before = self._scenario.catalog.segments[logged["representation"]]
        whole = scaled.catalog.segments[fitted["representation"]]
        fitted["segments"] = np.minimum(logged["segments"], np.minimum(whole, self._most))
        first = logged["first_segment"] * whole // before
        fitted["first_segment"] = np.minimum(first, whole - fitted["segments"])
        return fitted
