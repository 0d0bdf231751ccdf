"""A recording's timestamps, laid on one timeline across the places where its clock jumps."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

# A longer silence of all streams is a splice, not a dropout. The first is FFmpeg's own limit.
_BROADCAST_JUMP_S, _FILE_JUMP_S = 10, 3600
_BACKWARD_JUMP_S = 0.25
# So many packets of an abandoned PID may come out of the demuxer at the file's end.
_STRAGGLERS = 2
_INTERLEAVED_PACKETS = 30
_USUAL_RATES = (
    *(Fraction(rate * 1000, 1001) for rate in (24, 30, 60, 120, 240)),
    *map(Fraction, (10, 12, 15, 20, 24, 25, 30, 48, 50, 60, 90, 100, 120, 240)),
)


@dataclass
class Run:
    """Consecutive packets of one stream, between two jumps of its clock."""

    first: int
    """The number of its first packet within the stream."""
    first_place: int
    """The number of that packet within the file."""
    last_place: int
    start_s: float
    end_s: float
    shift_s: float = 0
    """What is added to its timestamps."""
    times_s: "array[float]" = field(default_factory=lambda: array("d"))


@dataclass
class Timing:
    """When the packets of one stream are presented."""

    is_broadcast: bool
    """Whether its format allows the clock to start again, as MPEG-TS does."""
    runs: list[Run] = field(default_factory=list)
    _packets: int = 0
    _clock_s: float = 0
    _next_s: float = 0

    def add(
        self, place: int, pts_s: float | None, dts_s: float | None, length_s: float, *, shown: bool
    ) -> None:
        """Record the next packet. An edit list may keep it from being shown."""
        number, self._packets = self._packets, self._packets + 1
        if not shown:
            return
        time_s = next(each for each in (pts_s, dts_s, self._next_s) if each is not None)
        clock_s = time_s if dts_s is None else dts_s
        step_s, self._clock_s, self._next_s = clock_s - self._clock_s, clock_s, time_s + length_s
        went_back = self.is_broadcast and dts_s is not None and step_s < -_BACKWARD_JUMP_S
        if not self.runs or went_back or abs(step_s) > self.jump_s:
            self.runs.append(Run(number if self.runs else 0, place, place, time_s, time_s))
        run = self.runs[-1]
        run.last_place = place
        run.start_s, run.end_s = min(run.start_s, time_s), max(run.end_s, self._next_s)
        run.times_s.append(time_s)

    @property
    def jump_s(self) -> float:
        return _BROADCAST_JUMP_S if self.is_broadcast else _FILE_JUMP_S

    @property
    def shown(self) -> int:
        """The number of packets that are shown."""
        return sum(len(run.times_s) for run in self.runs)

    @property
    def times_s(self) -> list[float]:
        return [time_s + run.shift_s for run in self.runs for time_s in run.times_s]

    @property
    def start_s(self) -> float:
        return min(run.start_s + run.shift_s for run in self.runs)

    @property
    def end_s(self) -> float:
        return max(run.end_s + run.shift_s for run in self.runs)

    @property
    def length_s(self) -> float:
        return sum(run.end_s - run.start_s for run in self.runs)

    def shift(self, by_s: float) -> None:
        for run in self.runs:
            run.shift_s += by_s


class _Placed(NamedTuple):
    stream: int
    run: Run


def join_splices(streams: Sequence[Timing]) -> int:
    """Shift each part of a spliced recording to the end of the one before; count the splices.

    The streams of a part move together, and so stay in step. A jump in one stream while another
    carries on is no splice, but a gap or a damaged timestamp.
    """
    parts: list[list[_Placed]] = []
    strays: list[tuple[Run, Run, float]] = []  # With the time that is to meet `before`'s end.
    previous: dict[int, Run] = {}
    runs = [_Placed(number, run) for number, each in enumerate(streams) for run in each.runs]
    for placed in sorted(runs, key=_turn):
        (stream, run), part = placed, parts[-1] if parts else []
        before, middle = previous.get(stream), (run.first_place + run.last_place) / 2
        if part and _continues(part, placed, streams[stream].jump_s):
            part.append(placed)
        elif before and len(run.times_s) <= _STRAGGLERS and run.start_s < before.end_s:
            strays.append((run, before, run.end_s))
        elif before and any(each.run.last_place > middle for each in part):
            strays.append((run, before, run.start_s))
        else:
            parts.append([placed])
        previous[stream] = run
    end_s = 0.0
    for part in parts:
        start_s, own_end_s = _span_s(each.run for each in part)
        for each in part:
            each.run.shift_s = end_s - start_s
        end_s += own_end_s - start_s
    for run, before, joint_s in strays:
        run.shift_s = before.end_s + before.shift_s - joint_s
    return len(parts) - 1 + sum(len(run.times_s) > _STRAGGLERS for run, _, _ in strays)


def _turn(placed: _Placed) -> int:
    """A stream that first appears at a splice may come a little before the others' jump."""
    run = placed.run
    is_newcomer = not run.first and run.first_place > _INTERLEAVED_PACKETS
    return run.first_place + _INTERLEAVED_PACKETS * is_newcomer


def _span_s(runs: Iterable[Run]) -> tuple[float, float]:
    starts_s, ends_s = zip(*((run.start_s, run.end_s) for run in runs), strict=True)
    return min(starts_s), max(ends_s)


def _continues(part: Sequence[_Placed], placed: _Placed, jump_s: float) -> bool:
    start_s, end_s = _span_s(each.run for each in part)
    own_ends_s = [each.run.end_s for each in part if each.stream == placed.stream]
    earliest_s = max(own_ends_s) - _BACKWARD_JUMP_S if own_ends_s else start_s - jump_s
    return earliest_s <= placed.run.start_s <= end_s + jump_s


def frame_rate(times_s: Sequence[float], stated: Fraction | None) -> tuple[Fraction, bool]:
    """Return the rate that keeps the motion of these frames, and whether their own rate varies.

    An average would not do: a screen recording has bursts of frames between long pauses.
    """
    times = np.unique(np.asarray(times_s))
    if len(times) < 2:
        return Fraction(25), False
    # Several frames at a time, to even out pulldown and timestamps in whole milliseconds.
    stride = min(4, len(times) - 1)
    steps_s = (times[stride:] - times[:-stride]) / stride
    brisk_s = np.quantile(steps_s, 0.15, method="lower")
    near = np.abs(steps_s / brisk_s - 1) < 0.15
    measured = 1 / float(steps_s[near].mean())
    varies = bool(near.mean() < 0.9 or (steps_s < 0.7 * brisk_s).mean() > 0.01)
    if stated and abs(stated / measured - 1) < 0.005:
        return stated.limit_denominator(1001), varies
    usual = min(_USUAL_RATES, key=lambda rate: abs(rate - measured))
    if abs(usual / measured - 1) < 0.05:
        return usual, varies
    return max(Fraction(measured).limit_denominator(10), Fraction(1, 3600)), varies
