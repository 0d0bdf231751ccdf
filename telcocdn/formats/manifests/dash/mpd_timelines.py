"""Segment times in a DASH manifest: a SegmentTimeline, or one duration for all segments."""

import math
from bisect import bisect_left
from collections.abc import Hashable, Mapping, Sequence
from xml.etree.ElementTree import Element

from telcocdn.errors import InputError
from telcocdn.formats.manifests.dash.mpd_syntax import number
from telcocdn.formats.manifests.timeline import Timeline

MAX_SEGMENTS = 10**7

_SHORTEST = 1e-3

_Texts = tuple[str, ...]
_Runs = tuple[list[int], list[float], list[float]]
"""The `firsts`, `starts` and `durations` of a timeline."""


class Timelines:
    """A reader of one manifest's timelines. It reads a repeated one once, and shares equal ones."""

    def __init__(self) -> None:
        self._runs: dict[Hashable, _Runs] = {}
        self._distinct: dict[Timeline, Timeline] = {}

    def read(
        self,
        attributes: Mapping[str, str],
        entries: Sequence[Element],
        period_s: float | None,
        listed: int | None,
    ) -> Timeline:
        """`listed` is the number of segments, unless a template names them."""
        timescale = number(attributes, "timescale", 1, least=_SHORTEST)
        offset = number(attributes, "presentationTimeOffset", 0)
        ticks = None if period_s is None else period_s * timescale
        most = listed or math.inf
        if "endNumber" in attributes and not listed:
            most = max(
                1, number(attributes, "endNumber") - number(attributes, "startNumber", 1) + 1
            )
        if listed != 1 and entries:
            texts = [tuple([each.get(name, "") for each in entries]) for name in "tdr"]
            if (runs := self._runs.get(key := (offset, ticks, *texts))) is None:
                runs = self._runs[key] = _runs(entries, texts, offset, ticks)
        elif listed != 1 and "duration" in attributes:
            duration = number(attributes, "duration", least=_SHORTEST)
            count = int(most) if ticks is None and most < math.inf else _filling(ticks, duration)
            runs = [0, listed or count], [offset], [duration]
        else:
            runs = [0, listed or 1], [offset], [_known(ticks) / (listed or 1)]
        timeline = _cut(timescale, runs, most)
        return self._distinct.setdefault(timeline, timeline)


def _cut(timescale: float, runs: _Runs, most_segments: float) -> Timeline:
    firsts, starts, durations = runs
    kept = bisect_left(firsts, most_segments, 0, len(starts))
    if (segments := int(min(firsts[kept], most_segments))) > MAX_SEGMENTS:
        raise InputError(f"has more segments than the limit of {MAX_SEGMENTS:,}")
    return Timeline.of(timescale, [*firsts[:kept], segments], starts[:kept], durations[:kept])


def _known(ticks: float | None) -> float:
    if ticks is None:
        raise InputError("neither the period nor the manifest has a duration")
    return ticks


def _filling(ticks: float | None, duration: float) -> int:
    return max(1, math.ceil(_known(ticks) / duration - 1e-6))


def _runs(
    entries: Sequence[Element], texts: Sequence[_Texts], offset: float, ticks: float | None
) -> _Runs:
    """Leave out the segments that start after the period. `texts` are the entries' t, d and r."""
    first, time = 0, number(entries[0].attrib, "t", 0)
    # Recordings of live streams may start late on the timeline, and state no offset for it.
    start = offset if ticks is not None and time < offset + ticks else time
    firsts, starts, durations = runs = [0], list[float](), list[float]()
    known: dict[tuple[str, str], tuple[float, int]] = {}
    for entry, t, d, r in zip(entries, *texts, strict=True):
        if t:
            time = number(entry.attrib, "t", time)
        if (d, r) not in known:
            duration = number(entry.attrib, "d", least=_SHORTEST)
            known[d, r] = duration, int(number(entry.attrib, "r", 0, least=-math.inf)) + 1
        duration, count = known[d, r]
        left = None if ticks is None else ticks - (time - start)
        if count <= 0:
            following = entries[len(firsts)].attrib if len(firsts) < len(entries) else {}
            count = _filling(number(following, "t") - time if "t" in following else left, duration)
        if left is not None:
            if first and left <= duration * 1e-6:
                break
            if count > 1:
                count = min(count, _filling(left, duration))
        firsts.append(first := first + count)
        starts.append(time)
        durations.append(duration)
        time += count * duration
    return runs
