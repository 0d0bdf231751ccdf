"""A reader of the successive versions of a dynamic DASH manifest."""

import math
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element

from telcocdn.errors import InputError, at
from telcocdn.formats.manifests.dash.mpd import described, is_dynamic
from telcocdn.formats.manifests.dash.mpd_segments import Inherited
from telcocdn.formats.manifests.dash.mpd_syntax import number, parse_manifest, seconds
from telcocdn.formats.manifests.dash.mpd_timelines import Timelines
from telcocdn.formats.manifests.live import (
    NEWEST_SEGMENTS,
    LiveSegment,
    Rendition,
    Window,
    unix_time_s,
)
from telcocdn.formats.manifests.references import join
from telcocdn.formats.manifests.segment_urls import Listed, Location
from telcocdn.formats.manifests.steering import RELOAD_PATH
from telcocdn.formats.manifests.timeline import Timeline

_ENDLESS = 2**40
_SHORTEST = 1e-3


class _Entry(NamedTuple):
    """A representation in one period."""

    rendition: Rendition
    id: str
    start_s: float
    end_s: float
    addressing: Inherited

    @property
    def follows_clock(self) -> bool:
        """Whether segments come into being with time, without being listed."""
        children = self.addressing.children
        if "S" in children:
            return children["S"][-1].get("r", "").strip().startswith("-")
        return "SegmentURL" not in children


class LiveMpd:
    """A `LiveManifest` for DASH. The last version of a stream that has ended may be static."""

    def __init__(self, data: bytes, url: str, now_s: float) -> None:
        self._zero_s: float | None = None
        self._read(data, url, None, now_s)

    def renditions(self, period: int | None = None) -> list[Rendition]:
        periods = self._periods
        found = periods[period] if period in periods else periods[self._newest]
        return [each.rendition for each in found]

    def source(self, rendition: Rendition, pathway: str | None) -> str:
        return self._locations.get(pathway) or self._locations.get(None) or self._url

    def is_one_document(self, pathway: str | None) -> bool:
        return pathway is None or pathway not in self._locations

    def update(
        self, rendition: Rendition, pathway: str | None, data: bytes, url: str, now_s: float
    ) -> None:
        self._read(data, url, pathway, now_s)

    def window(self, rendition: Rendition, pathway: str | None, now_s: float) -> Window:
        if pathway != self._pathway:
            self._read(self._data, self._url, pathway, now_s)

        def unlikeness(entry: _Entry) -> tuple[bool, float]:
            other = entry.rendition
            return other.name != rendition.name, abs(other.bitrate_bps - rendition.bitrate_bps)

        segments, next_s = list[LiveSegment](), None
        for entries in self._periods.values():
            alike = [e for e in entries if e.rendition.format.kind == rendition.format.kind]
            if not alike:
                continue
            entry = min(alike, key=unlikeness)
            with at(self._url), at(f"representation {entry.rendition.name!r:.60}"):
                for segment in _segments(entry, math.inf if self._static else now_s):
                    if self._static or not entry.follows_clock or segment.end_s <= now_s:
                        segments.append(segment)
                    elif next_s is None:
                        next_s = segment.end_s
        if next_s is None:
            refresh_s = segments[-1].duration_s if segments else 1.0
        else:
            refresh_s = self._update_s
            segments = [each for each in segments if each.end_s >= now_s - self._depth_s]
        ended = self._static or (next_s is None and self._has_ended(segments))
        return Window(segments[-NEWEST_SEGMENTS:], ended, refresh_s, next_s)

    def _has_ended(self, segments: list[LiveSegment]) -> bool:
        """A dynamic manifest ends a stream by stating its length and asking for no more updates."""
        last_s = segments[-1].end_s + segments[-1].duration_s / 2 if segments else -math.inf
        return self._update_s == math.inf and last_s >= self._end_s

    def _read(self, data: bytes, url: str, pathway: str | None, now_s: float) -> None:
        with at(url):
            root = parse_manifest(data)
            if stated := root.get("availabilityStartTime"):
                self._zero_s = unix_time_s(stated, "availabilityStartTime")
            if self._zero_s is None:
                raise InputError("a live manifest needs an availabilityStartTime")
            starts_s, periods = [*_starts_s(root)], dict[int, list[_Entry]]()
            for found, form, name in described(root, url, pathway):
                # Old periods leave the manifest, so only its start identifies one.
                period = round(starts_s[found.period] * 1000)
                bitrate = round(number(found.attributes, "bandwidth", 0))
                start_s = self._zero_s + starts_s[found.period]
                span_s = start_s, start_s + (found.period_s or math.inf)
                rendition = Rendition(name, bitrate, form, period, found.group)
                entry = _Entry(rendition, found.attributes.get("id", ""), *span_s, found.segments)
                periods.setdefault(period, []).append(entry)
            self._end_s, self._static = span_s[1], not is_dynamic(root)
            if self._static and self._end_s == math.inf:
                raise InputError("neither the period nor the manifest has a duration")
            update_s = seconds(root, "minimumUpdatePeriod")
            self._update_s = math.inf if update_s is None else update_s
            self._depth_s = seconds(root, "timeShiftBufferDepth") or math.inf
            self._locations = {
                each.get("serviceLocation"): join(url, each.text or "")
                for each in reversed(root.findall("{*}Location"))
                if f"{RELOAD_PATH}/" not in (each.text or "")  # Our viewers fail over themselves.
            }
        self._data, self._url, self._pathway, self._periods = data, url, pathway, periods
        begun = [period for period, each in periods.items() if each[0].start_s <= now_s]
        self._newest = max(begun, default=min(periods))


def _starts_s(root: Element) -> Iterator[float]:
    start_s = 0.0
    for period in root.findall("{*}Period"):
        start_s = start_s if (stated := seconds(period, "start")) is None else stated
        yield start_s
        start_s += seconds(period, "duration") or 0


def _segments(entry: _Entry, now_s: float) -> Iterator[LiveSegment]:
    """Yield the newest segments. If they follow the clock, the last may not be finished yet."""
    rendition, addressing = entry.rendition, entry.addressing
    values = {"RepresentationID": entry.id, "Bandwidth": rendition.bitrate_bps}
    media, init = addressing.media(values), addressing.init(values)
    timeline = _timeline(entry, len(media) if isinstance(media, Listed) else None, now_s)
    scale, count = timeline.timescale, timeline.firsts[-1]
    offset = number(addressing.attributes, "presentationTimeOffset", 0)
    if entry.follows_clock:
        elapsed_s = max(min(now_s, entry.end_s - _SHORTEST) - entry.start_s, 0)
        count = timeline.position(offset + elapsed_s * scale) + 1
    if isinstance(media, Listed):
        count = min(count, len(media))
    first_number = int(number(addressing.attributes, "startNumber", 1))
    for position in range(max(count - NEWEST_SEGMENTS - 1, 0), count):
        start_s = entry.start_s + (timeline.time(position) - offset) / scale
        if (length_s := min(timeline.duration(position) / scale, entry.end_s - start_s)) <= 0:
            return
        if isinstance(media, Listed):
            place = Location(media.url(position), media.span(position))
        else:
            place = Location(media.url(position, timeline))
        yield LiveSegment(
            rendition, first_number + position, start_s, length_s, start_s, place, init
        )


def _timeline(entry: _Entry, listed: int | None, now_s: float) -> Timeline:
    attributes, entries = entry.addressing.attributes, entry.addressing.children.get("S", ())
    if entries:
        open_s = max(min(now_s + _SHORTEST, entry.end_s) - entry.start_s, _SHORTEST)
        length_s = open_s if entry.follows_clock else None
        return Timelines().read(attributes, entries, length_s, None)
    if "duration" not in attributes:
        raise InputError("a live representation needs a segment duration or a SegmentTimeline")
    duration = number(attributes, "duration", least=_SHORTEST)
    offset = number(attributes, "presentationTimeOffset", 0)
    scale = number(attributes, "timescale", 1, least=_SHORTEST)
    # A rolling SegmentList begins at its startNumber, and a template at the period's start.
    passed = max(number(attributes, "startNumber", 1) - 1, 0) if listed else 0
    return Timeline(scale, (0, listed or _ENDLESS), (offset + passed * duration,), (duration,))
