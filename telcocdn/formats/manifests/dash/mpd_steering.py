"""Content steering in an MPD."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import urljoin, urlsplit

from defusedxml import minidom

from telcocdn.errors import InputError
from telcocdn.formats.manifests.dash.mpd_syntax import parse_manifest, repaired
from telcocdn.formats.manifests.limits import MAX_MANIFEST_BYTES
from telcocdn.formats.manifests.steering import STEERING_PATH, Steering

_ENTRIES = re.compile(rb"(?:<(?:\w{1,40}:)?(?:S|SegmentURL) [ -;=?-~]{0,2000}/>\s*+){8,}+")
_STAND_IN = b"telcocdn-left-out-entries"


def steered_manifest(data: bytes, path: str, urls: Mapping[str, str], steering_url: str) -> bytes:
    """Give a manifest a base URL for each pathway, the first being the default.

    A manifest that names its own server, or that cannot be rewritten, is returned unchanged.
    """
    try:
        # Thousands of entries would take minidom a third of a second, so they pass by it as text.
        if len(data) > MAX_MANIFEST_BYTES or _STAND_IN in data:
            return data
        runs = _ENTRIES.findall(whole := repaired(data))
        parse_manifest(short := _ENTRIES.sub(_STAND_IN, whole))
        parts = _steered(short, path, urls, steering_url).split(_STAND_IN)
        return b"".join(part + run for part, run in zip(parts, [*runs, b""], strict=True))
    except (InputError, ValueError, RecursionError, StopIteration):
        return data


def _steered(data: bytes, path: str, urls: Mapping[str, str], steering_url: str) -> bytes:
    document = minidom.parseString(data)  # type: ignore[arg-type]
    root = document.documentElement
    assert root
    children = [node for node in root.childNodes if node.nodeType == node.ELEMENT_NODE]
    bases = [node for node in children if node.localName == "BaseURL"]
    own = "".join(getattr(text, "data", "") for node in bases[:1] for text in node.childNodes)
    if urlsplit(base := urljoin(urljoin(path, own.strip()), ".")).netloc:
        return data
    first = next(n for n in children if n.localName not in ("ProgramInformation", "BaseURL"))

    def element(name: str, text: str, **attributes: str) -> Any:
        made = document.createElement(f"{root.prefix}:{name}" if root.prefix else name)
        for key, value in attributes.items():
            made.setAttribute(key, value)
        made.appendChild(document.createTextNode(text))
        return made

    for name, url in urls.items():
        root.insertBefore(element("BaseURL", url + base, serviceLocation=name), first)
    for node in bases + [node for node in children if node.localName == "ContentSteering"]:
        root.removeChild(node)
    default = {"defaultServiceLocation": next(iter(urls)), "queryBeforeStart": "false"}
    root.appendChild(element("ContentSteering", steering_url + STEERING_PATH, **default))
    steered: bytes = document.toxml("utf-8")
    return steered


def read_mpd_steering(data: bytes, url: str) -> Steering | None:
    """Return a manifest's steering server and pathways, the default first."""
    root = parse_manifest(data)
    found = root.find("{*}ContentSteering")
    listed = [name for base in root.findall("{*}BaseURL") if (name := base.get("serviceLocation"))]
    if found is None or not listed:
        return None
    defaults = found.get("defaultServiceLocation", "").split()
    listed.sort(key=lambda name: name not in defaults)
    try:
        return Steering(urljoin(url, (found.text or "").strip()), listed)
    except ValueError:
        raise InputError(f"{url}: the steering server's address is not a URL") from None
