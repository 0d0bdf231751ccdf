"""DASH content steering, and the controller's table of which caches serve which viewers."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple
from urllib.parse import urljoin, urlsplit

from defusedxml import minidom
from pydantic import ConfigDict, Field

from telcocdn.errors import InputError, unknown
from telcocdn.formats.dash.mpd_syntax import MAX_MANIFEST_BYTES, parse_manifest, repaired
from telcocdn.formats.io.documents import parse_json
from telcocdn.formats.io.schema import Block, check_version, validate
from telcocdn.formats.site_plan import CONTROL_PATH, ServerUrl

STEERING_PATH = f"{CONTROL_PATH}/steering"
STEERING_TABLE_VERSION = 2

# Players that follow the draft of the standard read the second key.
_PRIORITY_KEYS = "PATHWAY-PRIORITY", "SERVICE-LOCATION-PRIORITY"
_ENTRIES = re.compile(rb"(?:<(?:\w{1,40}:)?(?:S|SegmentURL) [ -;=?-~]{0,2000}/>\s*+){8,}+")
_STAND_IN = b"telcocdn-left-out-entries"


class Share(Block):
    """The site of a pathway that is one of several there, and its weight among them."""

    model_config = ConfigDict(extra="ignore")

    site: str
    weight: float = Field(gt=0)


class SteeringTable(Block):
    """The controller's table for the steering service: which caches serve which viewer prefixes.

    A region is the viewers of one site. Unknown keys are skipped, so that later releases can add.
    """

    model_config = ConfigDict(extra="ignore")

    version: int = STEERING_TABLE_VERSION
    ttl_s: int
    urls: dict[str, ServerUrl]
    """By pathway."""
    pathways: list[Annotated[list[str], Field(min_length=1)]]
    """By region, best first."""
    elsewhere: list[str]
    """The pathways for viewers whose address matches no prefix."""
    prefixes: list[str] | None = None
    """By region, with spaces between them. They are left out for a reader that knows them."""
    shares: dict[str, Share] | None = None
    """By pathway, for sites with several servers. A region lists those of one site together."""


class _Region(Block):
    prefixes: list[str]
    pathways: list[str]


class _FirstTable(Block):
    version: int = 1
    ttl_s: int
    urls: dict[str, ServerUrl]
    regions: list[_Region]
    elsewhere: list[str]


def prefixes_id(prefixes: Sequence[str]) -> str:
    """Return the digest by which a steering server tells the controller which prefixes it has."""
    digest = hashlib.sha256()
    for text in prefixes:
        digest.update(f"{text}\n".encode(errors="replace"))
    return digest.hexdigest()[:32]


def first_version(table: SteeringTable) -> bytes:
    """Write a table in version 1, which lists each prefix and which release 0.1 reads."""
    regions = [
        _Region(prefixes=text.split(), pathways=pathways)
        for text, pathways in zip(table.prefixes or (), table.pathways, strict=True)
    ]
    shared = table.model_dump(include={"ttl_s", "urls", "elsewhere"})
    return _FirstTable(regions=regions, **shared).model_dump_json().encode()


def read_steering_table(data: bytes) -> SteeringTable:
    """Read a table of any version. Its prefixes are not checked."""
    if not isinstance(document := parse_json(data.decode(errors="replace")), dict):
        raise InputError("not a steering table")
    check_version({"version": 1} | document, "steering table", STEERING_TABLE_VERSION)
    if document.get("version", 1) == 1:
        regions = validate(_FirstTable, document).regions
        document["version"] = STEERING_TABLE_VERSION
        document["pathways"] = [region.pathways for region in regions]
        document["prefixes"] = [" ".join(region.prefixes) for region in regions]
    table = validate(SteeringTable, document)
    for name in set(table.elsewhere).union(*table.pathways) - table.urls.keys():
        raise unknown("pathway", name, table.urls)
    return table


class Steering(NamedTuple):
    """A manifest's content steering settings: the steering server's URL and the pathways."""

    url: str
    pathways: list[str]


def pathway(label: str) -> str:
    """Return a cache's label in the few characters that the standard allows."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", label)
    return label if plain == label else f"{plain}.{hashlib.sha256(label.encode()).hexdigest()[:8]}"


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


def read_steering(data: bytes, url: str) -> Steering | None:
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


def priority_document(pathways: Sequence[str], ttl_s: int) -> dict[str, Any]:
    return {"VERSION": 1, "TTL": ttl_s, **{key: list(pathways) for key in _PRIORITY_KEYS}}


def read_priority(data: bytes) -> tuple[list[str], float]:
    """Return the pathways of a steering server's answer, and for how long it holds."""
    match parse_json(data.decode(errors="replace")):
        case {"VERSION": 1, "TTL": int(ttl_s) | float(ttl_s)} as document if ttl_s > 0:
            for key in _PRIORITY_KEYS:
                if isinstance(pathways := document.get(key), list):
                    return [str(name) for name in pathways], min(ttl_s, 86400)
    raise InputError("not a steering manifest of version 1")
