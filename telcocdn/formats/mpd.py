"""DASH manifests: static, one period, segments named by a SegmentTemplate."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from urllib.parse import unquote, urljoin
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from telcocdn.errors import InputError, at

MAX_MANIFEST_BYTES = 16 * 10**6
MAX_SEGMENTS = 10**7

_IDENTIFIER = re.compile(r"\$(RepresentationID|Bandwidth|Number|Time|)(?:%0(\d{1,2})d)?\$")
_SECONDS_IN = {"Y": 365 * 86400, "M": 30 * 86400, "D": 86400, "H": 3600, "m": 60, "S": 1}
_DURATION = re.compile(
    r"P{Y}{M}{D}(?:T{H}{m}{S})?".format_map(
        {unit: rf"(?:(?P<{unit}>\d{{1,12}}(?:\.\d*)?){unit.upper()})?" for unit in _SECONDS_IN}
    )
)


class _Run(NamedTuple):
    """Consecutive segments of equal length, in ticks of the track's timescale."""

    first: int
    time: int
    duration: int
    segments: int


@dataclass(frozen=True)
class Track:
    """One representation. Its segments have positions counted from zero."""

    name: str
    bitrate_bps: int
    is_video: bool
    init_url: str | None
    _media: str
    _first_number: int
    _timescale: int
    _runs: tuple[_Run, ...]

    def __len__(self) -> int:
        return self._runs[-1].first + self._runs[-1].segments

    def _run_of(self, position: int) -> _Run:
        return self._runs[bisect_right(self._runs, position, key=lambda run: run.first) - 1]

    def duration_s(self, position: int) -> float:
        return self._run_of(position).duration / self._timescale

    def time_s(self, position: int) -> float:
        """Return when a segment starts, counted from the first."""
        return (self._time(position) - self._runs[0].time) / self._timescale

    def position_at(self, time_s: float) -> int:
        """Return the segment that holds a moment, or the last one."""
        return self._position(self._runs[0].time + round(time_s * self._timescale))

    def _time(self, position: int) -> int:
        run = self._run_of(position)
        return run.time + (position - run.first) * run.duration

    def _position(self, time: int) -> int:
        run = self._runs[max(0, bisect_right(self._runs, time, key=lambda run: run.time) - 1)]
        return run.first + min((time - run.time) // run.duration, run.segments - 1)

    def url(self, position: int) -> str:
        number, time = self._first_number + position, self._time(position)
        return _expand(self._media, self.name, self.bitrate_bps, Number=number, Time=time)

    @cached_property
    def _varying(self) -> tuple[str, str]:
        """The decoded text in front of the first $Number$ or $Time$, and which of them it is."""
        found = next(m for m in _IDENTIFIER.finditer(self._media) if m[1] in ("Number", "Time"))
        return unquote(_expand(self._media[: found.start()], self.name, self.bitrate_bps)), found[1]

    @property
    def prefix(self) -> str:
        """What the decoded URLs of all segments start with."""
        return self._varying[0]

    def position_of(self, url: str) -> int | None:
        """Return the position of the segment at a URL, or None if it is not of this track."""
        url, (prefix, identifier) = unquote(url), self._varying
        digits = url.startswith(prefix) and re.match(r"[0-9]{1,20}", url[len(prefix) :])
        if not digits:
            return None
        value = int(digits[0])
        position = self._position(value) if identifier == "Time" else value - self._first_number
        return (
            position if 0 <= position < len(self) and unquote(self.url(position)) == url else None
        )


def _expand(template: str, name: str, bitrate_bps: int, **numbers: int) -> str:
    values = {"": "$", "RepresentationID": name, "Bandwidth": bitrate_bps, **numbers}

    def value(found: re.Match[str]) -> str:
        if found[1] not in values:
            raise InputError(f"${found[1]}$ has no meaning in {template!r:.100}")
        return str(values[found[1]]).zfill(int(found[2] or 0))

    return _IDENTIFIER.sub(value, template)


def read_manifest(data: bytes, url: str, pathway: str | None = None) -> list[Track]:
    """Return a manifest's tracks, with their URLs resolved against its own."""
    with at(url):
        root = parse_manifest(data)
        for base in root.findall("{*}BaseURL") if pathway else ():
            if base.get("serviceLocation") != pathway:
                root.remove(base)
        if root.get("type", "static") != "static":
            raise InputError("a live manifest; only static ones are supported")
        periods = root.findall("{*}Period")
        if len(periods) != 1:
            raise InputError(f"has {len(periods)} periods; exactly one is supported")
        tracks = []
        for group in periods[0].findall("{*}AdaptationSet"):
            for rep in group.findall("{*}Representation"):
                with at(f"representation {rep.get('id', '')!r:.60}"):
                    tracks.append(_read_track([root, periods[0], group, rep], url))
        if not tracks:
            raise InputError("has no representations")
        return tracks


def parse_manifest(data: bytes) -> Element:
    if len(data) > MAX_MANIFEST_BYTES:
        raise InputError(f"larger than the limit of {MAX_MANIFEST_BYTES // 10**6} MB")
    try:
        root: Element = fromstring(data)
    except DefusedXmlException:
        raise InputError("declares XML entities, which are refused") from None
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"not valid XML: {error}") from None
    if root.tag.rpartition("}")[2] != "MPD":
        raise InputError("not a DASH manifest: its root element is not MPD")
    return root


def _read_track(levels: list[Element], url: str) -> Track:
    """Read the last of MPD, Period, AdaptationSet and Representation; each inherits."""
    attributes = levels[2].attrib | levels[3].attrib
    if "id" not in levels[3].attrib:
        raise InputError("id is missing")
    template: dict[str, str] = {}
    timeline: list[Element] = []
    for level in levels:
        url = _join(url, level.findtext("{*}BaseURL", ""))
        if (found := level.find("{*}SegmentTemplate")) is not None:
            template |= found.attrib
            timeline = found.findall("{*}SegmentTimeline/{*}S") or timeline
    media = template.get("media", "")
    if not {"Number", "Time"} & {found[1] for found in _IDENTIFIER.finditer(media)}:
        raise InputError("only a SegmentTemplate with $Number$ or $Time$ is supported")

    name, bitrate = attributes["id"], _integer(attributes, "bandwidth", least=1)
    timescale = _integer(template, "timescale", 1, least=1)
    runs = tuple(_read_runs(template, timeline, timescale, _period_s(*levels[:2])))
    if runs[-1].first + runs[-1].segments > MAX_SEGMENTS:
        raise InputError(f"has more segments than the limit of {MAX_SEGMENTS:,}")
    init = template.get("initialization")
    kind = attributes.get("contentType") or attributes.get("mimeType", "")
    return Track(
        name,
        bitrate,
        kind.startswith("video"),
        _join(url, _expand(init, name, bitrate)) if init else None,
        _join(url.replace("$", "$$"), media),
        _integer(template, "startNumber", 1),
        timescale,
        runs,
    )


def _join(base: str, reference: str) -> str:
    try:
        return urljoin(base, reference.strip())
    except ValueError:
        raise InputError(f"{reference!r:.100} is not a URL") from None


def _read_runs(
    template: dict[str, str], timeline: list[Element], timescale: int, period_s: float | None
) -> Iterator[_Run]:
    offset = _integer(template, "presentationTimeOffset", 0)

    def filling(time: int, duration: int, following: Element | None) -> int:
        if following is not None:
            end: float = _integer(following.attrib, "t")
        elif period_s is None:
            raise InputError("neither the period nor the manifest has a duration")
        else:
            end = offset + period_s * timescale
        return max(1, math.ceil((end - time) / duration - 1e-6))

    if not timeline:
        duration = _integer(template, "duration", least=1)
        yield _Run(0, offset, duration, filling(offset, duration, None))
    first = time = 0
    for entry, following in zip(timeline, [*timeline[1:], None], strict=False):
        time, duration = _integer(entry.attrib, "t", time), _integer(entry.attrib, "d", least=1)
        count = _integer(entry.attrib, "r", 0, least=-1) + 1 or filling(time, duration, following)
        yield _Run(first, time, duration, count)
        first, time = first + count, time + count * duration


def _period_s(root: Element, period: Element) -> float | None:
    if "duration" in period.attrib:
        return _seconds(period.attrib["duration"])
    whole = root.get("mediaPresentationDuration")
    return _seconds(whole) - _seconds(period.get("start", "PT0S")) if whole else None


def _seconds(text: str) -> float:
    if not (found := _DURATION.fullmatch(text.strip())):
        raise InputError(f"{text!r:.60} is not a duration like 'PT1M30S'")
    return sum(float(found[unit] or 0) * seconds for unit, seconds in _SECONDS_IN.items())


def _integer(
    attributes: dict[str, str], name: str, default: int | None = None, *, least: int = 0
) -> int:
    if name not in attributes:
        if default is None:
            raise InputError(f"{name} is missing")
        return default
    found = re.fullmatch(r"\s*(-?[0-9]{1,19})(?:\.0*)?\s*", attributes[name])
    if not found or int(found[1]) < least:
        raise InputError(f"{name}={attributes[name]!r:.40} is not a whole number from {least} up")
    return int(found[1])
