"""A parser for static DASH manifests (MPDs), which returns their tracks."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple
from xml.etree.ElementTree import Element

from telcocdn.errors import InputError, at
from telcocdn.formats.http.cache_keys import is_plain
from telcocdn.formats.io.schema import normal_text
from telcocdn.formats.manifests.codecs import codec_obstacle, kind_of_codec
from telcocdn.formats.manifests.dash.mpd_segments import Inherited
from telcocdn.formats.manifests.dash.mpd_syntax import number, parse_manifest, seconds
from telcocdn.formats.manifests.dash.mpd_timelines import Timelines
from telcocdn.formats.manifests.limits import MAX_ENTRIES, MAX_TRACKS
from telcocdn.formats.manifests.segment_urls import Listed
from telcocdn.formats.manifests.tracks import Format, Track
from telcocdn.model.delivery import KINDS


class _Marks(NamedTuple):
    """What the children of an adaptation set or a representation say about it."""

    kind: str = ""
    obstacle: str = ""


class Found(NamedTuple):
    """A representation, with what it inherits from the levels above it."""

    period: int
    period_s: float | None
    group: int
    attributes: Mapping[str, str]
    marks: _Marks
    segments: Inherited


def read_manifest(
    data: bytes, url: str, pathway: str | None = None, shown: str = ""
) -> list[Track]:
    """Return a manifest's tracks, period by period, with their URLs resolved against its own."""
    with at(shown or url):
        if is_dynamic(root := parse_manifest(data)):
            raise InputError('a live manifest (type="dynamic"): its segments are not known ahead')
        timelines = Timelines()
        return [_track(*each, timelines) for each in described(root, url, pathway)]


def is_dynamic(root: Element) -> bool:
    return root.get("type", "static").strip().lower() == "dynamic"


def described(root: Element, url: str, pathway: str | None) -> list[tuple[Found, Format, str]]:
    """Return each representation with its format and name. Other pathways leave `root`."""
    for base in root.findall("{*}BaseURL") if pathway else ():
        if base.get("serviceLocation") != pathway:
            root.remove(base)
    found, entries = [], 0
    for each in _representations(root, url):
        found.append(each)
        if len(found) > MAX_TRACKS:
            raise InputError(f"has more representations than the limit of {MAX_TRACKS:,}")
        if (entries := entries + each.segments.entries) > MAX_ENTRIES:
            raise InputError(f"lists more segments than the limit of {MAX_ENTRIES:,}")
    if not found:
        raise InputError("has no representations")
    formats = [_format(each.attributes, each.marks) for each in found]
    return [*zip(found, formats, _names(found, formats), strict=True)]


def _representations(root: Element, url: str) -> Iterator[Found]:
    top, periods = Inherited(url).below(root), root.findall("{*}Period")
    lengths = _period_lengths(periods, seconds(root, "mediaPresentationDuration"))
    for period_number, (period, length_s) in enumerate(zip(periods, lengths, strict=True)):
        in_period = top.below(period)
        for group_number, group in enumerate(period.findall("{*}AdaptationSet") * (length_s != 0)):
            in_group, marks = in_period.below(group), _marks(group, _Marks())
            shared = {name: text for name, text in group.attrib.items() if name != "id"}
            for rep in group.findall("{*}Representation"):
                said = shared | rep.attrib, _marks(rep, marks), in_group.below(rep)
                yield Found(period_number, length_s, group_number, *said)


def _period_lengths(periods: list[Element], whole_s: float | None) -> Iterator[float | None]:
    start_s = 0.0
    for period, following in zip(periods, [*periods[1:], None], strict=False):
        start_s = start_s if (stated := seconds(period, "start")) is None else stated
        end_s = whole_s if following is None else seconds(following, "start")
        if (length_s := seconds(period, "duration")) is None and end_s:
            length_s = end_s - start_s if end_s >= start_s else whole_s
        yield length_s
        start_s += length_s or 0


def _marks(level: Element, above: _Marks) -> _Marks:
    kind, obstacle = above
    for child in level:
        name, scheme = child.tag.rpartition("}")[2], child.get("schemeIdUri", "")
        if name == "ContentProtection":
            obstacle = "it is encrypted"
        elif name == "InbandEventStream":
            obstacle = obstacle or "the manifest announces events in it"
        elif name == "ContentComponent":
            kind = kind or child.get("contentType", "")
        elif name == "EssentialProperty" and scheme.endswith("/trickmode"):
            kind = "trick mode"
    return _Marks(kind, obstacle)


def _format(attributes: Mapping[str, str], marks: _Marks) -> Format:
    codecs, mime = (attributes.get(name, "").strip().lower() for name in ("codecs", "mimeType"))
    hints = [
        "image" if marks.kind == "trick mode" else "",
        attributes.get("contentType", "").strip().lower(),
        mime.partition("/")[0],
        marks.kind,
        kind_of_codec(codecs),
        "text" if mime and mime != "application/mp4" else "video",
    ]
    kind = next(hint for hint in hints if hint and hint in KINDS)
    dependent = "dependencyId" in attributes
    in_mp4 = mime in ("", "video/mp4", "application/mp4")
    obstacle = codec_obstacle(kind, codecs, in_mp4=in_mp4, dependent=dependent)
    frames, _, per = attributes.get("frameRate", "").partition("/")
    rate = _hint(frames) / (_hint(per) or 1)
    width, height = (int(_hint(attributes.get(name, ""))) for name in ("width", "height"))
    return Format(kind, codecs, width, height, rate, dependent, marks.obstacle or obstacle)


def _hint(text: str) -> float:
    """Read a value that playback can do without."""
    with suppress(InputError):
        return number({"": text}, "", 0)
    return 0


def _names(found: list[Found], formats: list[Format]) -> Iterator[str]:
    """Yield a unique catalog name for each representation, based on its id.

    Ids may be missing, or repeated within a period.
    """
    names: dict[tuple[str, str, int], str] = {}
    repeats, uses, taken = Counter[tuple[int, str, str]](), Counter[str](), set[str]()
    for each, (kind, *_) in zip(found, formats, strict=True):
        given = normal_text(each.attributes.get("id", "")[:150]) or kind
        repeats[each.period, given, kind] += 1
        if (identity := (given, kind, repeats[each.period, given, kind])) not in names:
            name = plain = "".join(c if c != "/" and c.isprintable() else "_" for c in given)
            while name in taken:
                uses[plain] += 1
                name = f"{plain}-{uses[plain] + 1}"
            names[identity] = name
            taken.add(name)
        yield names[identity]


def _track(found: Found, form: Format, name: str, timelines: Timelines) -> Track:
    with at(f"representation {name!r:.60}"):
        bitrate, segments = round(number(found.attributes, "bandwidth", 0)), found.segments
        values = {"RepresentationID": found.attributes.get("id", ""), "Bandwidth": bitrate}
        media = segments.media(values)
        listed = len(media) if isinstance(media, Listed) else None
        entries = segments.children.get("S", ())
        timeline = timelines.read(segments.attributes, entries, found.period_s, listed)
        # A cache finds a template's segments without an entry for each.
        if isinstance(media, Listed) and listed == len(timeline) and is_plain(media.url(0)):
            media = media.as_template() or media
        if (period_s := found.period_s or timeline.ticks / timeline.timescale) <= 0:
            raise InputError("its SegmentTimeline runs backwards")
        place = found.period, found.group, period_s
        return Track(
            name,
            bitrate,
            form,
            *place,
            segments.init(values),
            segments.segment_index(),
            timeline,
            media,
        )
