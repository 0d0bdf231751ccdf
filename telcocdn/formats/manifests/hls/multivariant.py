"""A parser for HLS multivariant playlists, which returns the media playlists that they name."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from os.path import commonprefix
from typing import NamedTuple
from urllib.parse import unquote

from telcocdn.errors import InputError, at
from telcocdn.formats.manifests.codecs import kind_of_codec
from telcocdn.formats.manifests.hls.syntax import attributes, is_multivariant, number, read_lines
from telcocdn.formats.manifests.limits import MAX_PLAYLISTS, MAX_TRACKS
from telcocdn.formats.manifests.references import join, without_server
from telcocdn.formats.manifests.steering import HLS_PATHWAY, Steering

VARIANT, I_FRAMES, RENDITION = "#EXT-X-STREAM-INF", "#EXT-X-I-FRAME-STREAM-INF", "#EXT-X-MEDIA"
STEERING = "#EXT-X-CONTENT-STEERING"
GROUPS = "VIDEO", "AUDIO", "SUBTITLES"
"""The attributes by which a variant names groups of renditions that may have playlists."""

_KIND_OF_GROUP = {"VIDEO": "video", "AUDIO": "audio", "SUBTITLES": "text"}
_PLAIN_STEMS = "index", "main", "media", "playlist", "prog_index", "stream"
_NOT_IN_AN_ID = re.compile(r"[^A-Za-z0-9+=._-]")


class Stream(NamedTuple):
    """A media playlist, as the multivariant playlist describes it. What that omits is 0 or ''."""

    url: str
    name: str = ""
    """The same on every pathway."""
    kind: str = ""
    group: int = 0
    """Streams of one group are the same content at other bitrates."""
    bitrate_bps: int = 0
    """For a variant, this includes the renditions that are played with it."""
    codecs: str = ""
    width: int = 0
    height: int = 0
    frame_rate: float = 0
    audio: tuple[str, ...] = ()
    """The URLs of the audio renditions that go with it, the default first."""


class Multivariant(NamedTuple):
    """One pathway of a multivariant playlist."""

    streams: list[Stream]
    steering: Steering | None
    variables: Mapping[str, str]
    """What its media playlists may import."""


class _Entry(NamedTuple):
    tag: str
    given: dict[str, str]
    url: str

    @property
    def pathway(self) -> str:
        return self.given.get("PATHWAY-ID", ".")


def read_multivariant(data: bytes, url: str, pathway: str | None = None) -> Multivariant:
    """Read the streams of a pathway, or of the default one. A media playlist is its only stream."""
    if not is_multivariant(data):
        return Multivariant([Stream(url, stream_names([url])[url])], None, {})
    if data.count(b"#EXT") > MAX_TRACKS:
        raise InputError(f"has more tags than the limit of {MAX_TRACKS:,}")
    lines, variables = read_lines(data, url, {})
    entries = [*_entries(lines, url)]
    if not (pathways := [*dict.fromkeys(e.pathway for e in entries if e.tag == VARIANT)]):
        raise InputError("has no variants")
    steering = None
    for each in (each for each in entries if each.tag == STEERING and each.url):
        pathways.sort(key=each.pathway.__ne__)
        steering = Steering(each.url, pathways, HLS_PATHWAY)
    chosen = pathway if pathway in pathways else pathways[0]
    on_pathway = [each for each in entries if each.tag == RENDITION or each.pathway == chosen]
    if len({each.url for each in on_pathway if each.tag == VARIANT}) > MAX_PLAYLISTS:
        raise InputError(f"names more playlists than the limit of {MAX_PLAYLISTS}")
    if len(streams := _streams(on_pathway)) > MAX_PLAYLISTS:
        raise InputError(f"names more playlists than the limit of {MAX_PLAYLISTS}")
    return Multivariant(streams, steering, variables)


def stream_names(urls: Sequence[str]) -> dict[str, str]:
    """Name each playlist after the part of its path that tells it from the others."""
    paths = {url: unquote(without_server(url.partition("?")[0])).split("/") for url in urls}
    shared = len(commonprefix([steps[:-1] for steps in paths.values()]))  # noqa: RUF071
    names = []
    for steps in paths.values():
        *folders, stem = *steps[shared:-1], steps[-1].rpartition(".")[0] or steps[-1]
        own = folders if folders and stem.lower() in _PLAIN_STEMS else [*folders, stem]
        names.append(_NOT_IN_AN_ID.sub("_", "_".join(own))[-150:] or "stream")
    return dict(zip(paths, distinct(names), strict=True))


def distinct(names: Sequence[str]) -> Iterator[str]:
    """Yield the names, with a number after those that are repeated."""
    uses, taken = Counter[str](), set[str]()
    for plain in names:
        name = plain
        while name in taken:
            uses[plain] += 1
            name = f"{plain}-{uses[plain] + 1}"
        taken.add(name)
        yield name


def _entries(lines: list[str], url: str) -> Iterator[_Entry]:
    variant = None
    for line in filter(None, lines):
        tag, _, value = line.partition(":")
        if tag == VARIANT:
            variant = attributes(value)
        elif tag in (I_FRAMES, RENDITION, STEERING):
            given = attributes(value)
            reference = given.pop("SERVER-URI" if tag == STEERING else "URI", "")
            yield _Entry(tag, given, reference and join(url, reference))
        elif variant is not None and line[0] != "#":
            yield _Entry(VARIANT, variant, join(url, line))
            variant = None
    if variant is not None:
        raise InputError("its last variant has no URL: is it cut short?")


def _streams(entries: list[_Entry]) -> list[Stream]:
    groups: dict[tuple[str, str | None], list[_Entry]] = {}
    for each in sorted(entries, key=lambda each: each.given.get("DEFAULT") != "YES"):
        if each.tag == RENDITION:
            named = each.given.get("TYPE", ""), each.given.get("GROUP-ID", "")
            groups.setdefault(named, []).append(each)
    # A variant that repeats another's attributes is its backup.
    variants = {(e.tag, *e.given.items()): e for e in entries[::-1] if e.tag != RENDITION}
    kept = {each.url for each in variants.values() if each.url and each.tag != STEERING}
    found: dict[str, Stream] = {}
    sets: dict[object, int] = {"video": 0}
    sounds = {key[1]: tuple(e.url for e in each) for key, each in groups.items() if "AUDIO" in key}
    used = {}
    for each in (e for e in entries if e.tag in (VARIANT, I_FRAMES) and e.url in kept):
        with at(f"variant {each.url!r:.100}"):
            stream = _variant(each, sounds.get(each.given.get("AUDIO"), ()))
        group = sets.setdefault(stream.kind or "video", len(sets))
        found.setdefault(each.url, stream._replace(group=group))
        for kind in GROUPS if each.tag == VARIANT else ():
            used[kind, each.given.get(kind)] = each, stream
    for key, (variant, stream) in ((key, used[key]) for key in groups if key in used):
        for each in (each for each in groups[key] if each.url):
            if (known := found.get(each.url)) and key[0] == "VIDEO":
                continue
            made = _rendition(each, variant, stream, known)
            content = made.kind, each.given.get("LANGUAGE"), each.given.get("NAME")
            found[each.url] = made._replace(group=sets.setdefault(content, len(sets)))
    names = stream_names([*found])
    plain = [each.name or names[url] for url, each in found.items()]
    return [each._replace(name=n) for each, n in zip(found.values(), distinct(plain), strict=True)]


def _codecs(variant: _Entry) -> list[str]:
    return [*filter(None, map(str.strip, variant.given.get("CODECS", "").lower().split(",")))]


def _stable_id(entry: _Entry, attribute: str) -> str:
    return _NOT_IN_AN_ID.sub("_", entry.given.get(attribute, ""))[:150]


def _variant(entry: _Entry, audio: tuple[str, ...]) -> Stream:
    given, codecs = entry.given, _codecs(entry)
    if not (stated := given.get("AVERAGE-BANDWIDTH") or given.get("BANDWIDTH")):
        raise InputError("BANDWIDTH is missing")
    width, _, height = given.get("RESOLUTION", "").lower().partition("x")
    is_sound = codecs and not width and all(map(kind_of_codec, codecs))
    kind = "image" if entry.tag == I_FRAMES else "audio" if is_sound else "video"
    # A rendition without a URL is inside the variant's own segments.
    elsewhere = ["text", *["audio"] * (kind == "video" and bool(audio) and all(audio))]
    return Stream(
        entry.url,
        _stable_id(entry, "STABLE-VARIANT-ID"),
        kind if codecs or width or entry.tag == I_FRAMES else "",
        0,
        round(number(stated, "BANDWIDTH")),
        ",".join(each for each in codecs if kind_of_codec(each) not in elsewhere),
        int(_hint(width)),
        int(_hint(height)),
        _hint(given.get("FRAME-RATE", "")),
        audio if kind == "video" and all(audio) else (),
    )


def _rendition(entry: _Entry, variant: _Entry, stream: Stream, known: Stream | None) -> Stream:
    """Describe a rendition by a variant that uses it. `known` is the variant that it is itself."""
    kind, name = _KIND_OF_GROUP[entry.given["TYPE"]], _stable_id(entry, "STABLE-RENDITION-ID")
    if kind == "video":
        return stream._replace(url=entry.url, name=name)
    codec = next((each for each in _codecs(variant) if kind_of_codec(each) == kind), "")
    return Stream(entry.url, name, kind, 0, known.bitrate_bps if known else 0, codec)


def _hint(text: str) -> float:
    """Read a value that playback can do without."""
    with suppress(InputError):
        return number(text, "")
    return 0
