"""The rewriting of an HLS playlist's URLs, and the addition of content steering to it."""

import re
from collections.abc import Callable, Iterator, Mapping

from telcocdn.formats.manifests.hls.multivariant import (
    GROUPS,
    I_FRAMES,
    RENDITION,
    STEERING,
    VARIANT,
    read_multivariant,
)
from telcocdn.formats.manifests.hls.syntax import (
    ATTRIBUTE,
    attributes,
    defined,
    is_multivariant,
    read_lines,
    substituted,
)
from telcocdn.formats.manifests.references import join
from telcocdn.formats.manifests.relocation import Relocation
from telcocdn.formats.manifests.steering import STEERING_PATH

_MEDIA_TAGS = {
    *(RENDITION, I_FRAMES, "#EXT-X-IMAGE-STREAM-INF"),
    *("#EXT-X-MAP", "#EXT-X-PART", "#EXT-X-PRELOAD-HINT", "#EXT-X-RENDITION-REPORT"),
}
_SERVICE_ATTRIBUTES = {
    **dict.fromkeys(["#EXT-X-KEY", "#EXT-X-SESSION-KEY", "#EXT-X-SESSION-DATA"], ("URI",)),
    "#EXT-X-DATERANGE": ("X-ASSET-URI", "X-ASSET-LIST", "X-URI"),
    STEERING: ("SERVER-URI",),
}
_PLAIN = r"[\w=-][\w.=-]*+(?:/[\w=-][\w.=-]*+)*+(?=[\r\n])"
_PLAIN_LINE = re.compile(rf"(\n{_PLAIN})", re.ASCII)
_OTHER_LINE = re.compile(
    rf"(\n(?!{_PLAIN})[ \t]*+|\r)([^#\s][^\r\n]*+|#EXT-X-(?!PROG|BYTE)[^\r\n]*+)", re.ASCII
)


def rewritten_playlist(
    data: bytes, urls: Relocation, pathways: Mapping[str, str], steering_url: str
) -> bytes:
    text = data.decode(errors="surrogateescape")
    lines = _Lines(urls, defined(text, urls.path, {}))
    steered = pathways and is_multivariant(data) and _steered(data, lines, pathways, steering_url)
    return (steered or _moved(text, lines)).encode(errors="surrogateescape")


def _moved(text: str, lines: "_Lines") -> str:
    text = _OTHER_LINE.sub(lambda found: found[1] + lines.moved(found[2]), text)
    if not (query := lines.urls.query):
        return text
    # Most lines are a plain relative path, which needs only the token and no call of its own.
    parts = _PLAIN_LINE.split(text)
    lines.urls.grow(len(parts) // 2 * len(query))
    parts[1::2] = [f"{line}?{query}" for line in parts[1::2]]
    return "".join(parts)


class _Lines:
    """The translation of a playlist's lines, one by one."""

    def __init__(self, urls: Relocation, variables: Mapping[str, str]) -> None:
        self.urls, self._variables = urls, variables

    def moved(self, line: str) -> str:
        if line[0] != "#":
            return self._reference(line, self.urls.media)
        tag, _, listed = line.partition(":")
        is_key = tag == "#EXT-X-PRELOAD-HINT" and attributes(listed).get("TYPE") == "KEY"
        if tag in _MEDIA_TAGS:
            names, move = ["URI"], self.urls.service if is_key else self.urls.media
        elif not (names := [*_SERVICE_ATTRIBUTES.get(tag, ())]):
            return line
        else:
            move = self.urls.service

        def changed(found: re.Match[str]) -> str:
            if found[1] not in names or not (old := found[2].strip().strip('"')):
                return found[0]
            return found[0] if (new := self._reference(old, move)) == old else f'{found[1]}="{new}"'

        return f"{tag}:{ATTRIBUTE.sub(changed, listed)}"

    def _reference(self, text: str, move: Callable[[str, str], str]) -> str:
        reference = text.strip()
        if "{$" in reference:
            reference = substituted(reference, self._variables)
            self.urls.grow(len(reference))
            if _has_unknown_server(reference):
                return text
        return text if (new := move(reference, self.urls.path)) == reference else new


def _has_unknown_server(reference: str) -> bool:
    """Say whether a URL starts with a variable that the playlist imports, and so may be any."""
    return reference.lstrip("/").startswith("{$")


def _steered(data: bytes, lines: _Lines, pathways: Mapping[str, str], steering_url: str) -> str:
    """Repeat the variants and renditions for each pathway. Return '' if no cache has any.

    If the origin has pathways or backups of its own, its default one is repeated.
    """
    urls, kept, entries = lines.urls, [], []
    streams, steering, _ = read_multivariant(data, urls.path)
    names = {each.url: each.name for each in streams}
    for tag, line, reference in _entries(read_lines(data, urls.path, {})[0]):
        given = attributes(line.partition(":")[2])
        if tag == RENDITION and given.get("TYPE") in GROUPS:
            entries.append((tag, line, given, given.get("URI", "")))
        elif tag in (VARIANT, I_FRAMES):
            reference = reference or given.get("URI", "")
            is_default = not steering or given.get("PATHWAY-ID", ".") == steering.pathways[0]
            if is_default and join(urls.path, reference) in names:
                entries.append((tag, line, given, reference))
        elif tag != STEERING:
            kept.append(lines.moved(line))
    paths = {
        reference: None if _has_unknown_server(reference) else urls.resolved(reference, urls.path)
        for *_, reference in entries
    }
    if not any(paths[reference] for tag, *_, reference in entries if tag == VARIANT):
        return ""
    used = {(kind, given.get(kind)) for _, _, given, _ in entries for kind in GROUPS}
    server, default = steering_url + STEERING_PATH, next(iter(pathways))
    kept.append(f'{STEERING}:SERVER-URI="{server}",PATHWAY-ID="{default}"')
    for pathway, cache in pathways.items():
        for tag, line, given, reference in entries:
            if tag == RENDITION and (given["TYPE"], given.get("GROUP-ID")) not in used:
                continue
            path = reference and paths[reference]
            url = cache + urls.prefix + urls.signed(path) if path else reference
            name = names.get(join(urls.path, reference), "") if reference else ""
            kept.append(_on_pathway(tag, line, given, pathway, url, name))
            urls.grow(len(kept[-1]))
    return "\n".join([*kept, ""])


def _entries(lines: list[str]) -> Iterator[tuple[str, str, str]]:
    """Yield each tag with its line and, for a variant, the URL that follows it."""
    variant = ""
    for line in filter(None, lines):
        if (tag := line.partition(":")[0]) == VARIANT:
            variant = line
        elif line[0] == "#":
            yield tag, line, ""
        elif variant:
            yield VARIANT, variant, line
            variant = ""


def _on_pathway(
    tag: str, line: str, given: Mapping[str, str], pathway: str, url: str, name: str
) -> str:
    # The standard has no PATHWAY-ID for renditions, but Shaka Player steers subtitles only by it.
    changes = {"PATHWAY-ID": pathway}
    changes |= {key: f"{given[key]}-{pathway}" for key in ("GROUP-ID", *GROUPS) if key in given}
    stable_id = "STABLE-RENDITION-ID" if tag == RENDITION else "STABLE-VARIANT-ID"
    if name and stable_id not in given:
        changes[stable_id] = name
    if url and tag != VARIANT:
        changes["URI"] = url
    values = {key: value.strip() for key, value in ATTRIBUTE.findall(line.partition(":")[2])}
    values |= {key: f'"{value}"' for key, value in changes.items()}
    listed = ",".join(f"{key}={value}" for key, value in values.items())
    return f"{tag}:{listed}\n{url}" if tag == VARIANT else f"{tag}:{listed}"
