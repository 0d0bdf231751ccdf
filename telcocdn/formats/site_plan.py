"""The schema of the site plan: the part of a plan that the controller sends to one cache.

Caches read it without importing NumPy.
"""

import re
from enum import StrEnum
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from telcocdn.errors import InputError, at, unknown
from telcocdn.eviction.policy import DEFAULT_HALF_LIFE_S
from telcocdn.formats.io.schema import Block, Name, check_unique, check_version, validate
from telcocdn.model.delivery import ORIGIN
from telcocdn.plugins import load_plugin

SITE_PLAN_VERSION = 1
CONTROL_PATH = "/_telcocdn"
GENERATION_HEADER = "Telcocdn-Generation"
SITE_HEADER = "Telcocdn-Site"
"""The site at which the controller takes a cache to be, percent-encoded."""
FAILURE_WINDOW_S = 30.0
"""How far back a cache's status looks for peers whose fetches fail."""


def without_password(url: str) -> str:
    """Return a URL to show in a message, with `***` for its password. It may be malformed."""
    # A password that was not percent-encoded may hold any character, so it ends at the last @.
    credentials, _, server = url.rpartition("@")
    user = re.match(r"(\s*https?:/+)?+[^:]*:", credentials, re.IGNORECASE)
    return f"{user[0]}***@{server}" if user else url


def server_url(url: str) -> str:
    """Check the address of an HTTP server, and return it without a final slash."""
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound or not url.isprintable() or set(url) & set(" ?#"):
        shown = without_password(url)
        cure = "write it like http://192.0.2.1:8080" + ", and percent-encode the password" * (
            shown != url
        )
        raise InputError(f"{shown!r:.100} is not a server's URL; {cure}")
    return url.rstrip("/")


ServerUrl = Annotated[str, AfterValidator(server_url)]

_Amount = Annotated[float, Field(ge=0)]


def _if_set(default: Any, **limits: Any) -> Any:
    """Return a field that is sent only if it is set, so that older caches can take the rest."""
    return Field(default=default, exclude_if=lambda value: value == default, **limits)


class FillState(StrEnum):
    """How far a cache is with a plan, as its status reports it."""

    UNPLANNED = "unplanned"
    FILLING = "filling"
    READY = "ready"
    FAILED = "failed"


class Server(Block):
    """One of several caches that share a site's storage by consistent hashing."""

    name: Name
    """Unique at its site. The hash goes by this, so a server keeps its share while it keeps it."""
    url: ServerUrl
    control_url: ServerUrl
    weight: float = Field(default=1, gt=0)
    """Its share of the site's content is in proportion to this."""


class Peer(Block):
    """Another site's cache, with its URLs for video traffic and for control traffic."""

    name: Name
    url: ServerUrl
    control_url: ServerUrl
    servers: list[Server] = _if_set([])
    """If the site has several caches, all of them. The URLs above are then the first one's."""


class SiteSteering(Block):
    """The steering server and the cache URLs that a cache writes into the manifests it serves."""

    url: ServerUrl
    caches: dict[Name, ServerUrl] = Field(min_length=1)
    """The URL at which viewers reach each site's cache: this site first, then the nearest."""


class SiteWay(Block):
    """One way to get a representation: its source, its transcoding site if any, and its share."""

    source: Name = Field(alias="from")
    transcode_at: Name | None = None
    share: float = Field(ge=0)


class Quota(Block):
    """The storage that one tenant may use at this site, in total and for its LRU area."""

    total_bytes: float = Field(ge=0)
    lru_bytes: float = Field(ge=0)


class SitePool(Block):
    """A pool by consistent hashing, in which each stripe of a video's segments has one home."""

    weights: dict[Name, Annotated[float, Field(gt=0)]] = Field(min_length=1)
    """The sites that are homes, each with its storage."""
    stripe_segments: int = Field(default=1, ge=1)
    front: float = Field(default=0, ge=0, lt=1)
    """The part of this site's area that keeps what came from other homes."""


class SitePrices(Block):
    """The prices by which this site values segments, in bytes from the origin."""

    byte_from: dict[Name, _Amount]
    """By peer, and for the origin."""
    core_second: dict[Name, _Amount] = {}
    """By site, for those that transcode."""
    centrality: dict[Name, _Amount] = {}
    """By site, what a second copy there saves the others."""


class SiteVideo(Block):
    """A cache's instructions for one video: what to store, and how to get the rest."""

    manifest: str = Field(pattern="^/")
    other_manifests: list[Annotated[str, Field(pattern="^/")]] = _if_set([])
    """Further manifests for the same segments. Representations are named as in the first."""
    tenant: Name | None = None
    master: Name
    stored: list[Name] = []
    on_demand: list[Name] = []
    """Of `stored`, those whose segments are kept when they are first asked for."""
    fill_from: dict[Name, Name] = {}
    """For some of `stored`, the lead: the peer that fetches it from the origin for all sites."""
    serve: dict[Name, Annotated[list[SiteWay], Field(min_length=1)]] = {}
    cpu_s: dict[Name, _Amount] = {}
    """Core-seconds per segment, for the representations that this site is to transcode."""
    may_transcode: dict[Name, _Amount] = _if_set({})
    """The same, for those that a pool or a priced cache may choose to transcode."""
    seed: int = _if_set(0, ge=0, lt=2**31)
    """The number by which all sites know the video when they hash."""


class SiteChannel(Block):
    """A cache's instructions for one live channel: where it comes from, and how long it is kept."""

    folder: str = Field(pattern="^/(.*/)?$")
    """Every object under this path belongs to the channel."""
    manifests: list[Annotated[str, Field(pattern="^/")]] = Field(min_length=1)
    """Those that viewers start from, into which steering is written."""
    tenant: Name | None = None
    upstream: list[Name] = []
    """The sites through which it comes, nearest first. The last of them asks the origin."""
    room_bytes: float = Field(ge=0)
    """The storage that is set aside for it, in which the oldest segment leaves first."""
    window_s: float = Field(gt=0)
    """How long a segment stays fresh, unless the origin says."""
    refresh_s: float = Field(default=1, gt=0)
    """The same for a manifest."""


class SitePlan(Block):
    """The part of a plan that concerns one cache, together with the addresses of its peers."""

    version: int = SITE_PLAN_VERSION
    id: str = ""
    """An identifier that the cache echoes in its status."""
    site: Name
    videos: list[SiteVideo] = []
    peers: list[Peer] = []
    """Nearest first."""
    split_sources: list[Name] = []
    """The peers, or the origin, whose traffic to this site takes several paths."""
    lru_bytes: float = Field(default=0, ge=0)
    """The size of the LRU area for objects that belong to no tenant."""
    tenants: dict[Name, Quota] = {}
    cooperative: bool = False
    parents: list[Name] = []
    """The chain of parent caches: this site's parent, then that one's parent, and so on."""
    holding_s: float | None = Field(default=None, gt=0)
    """How long each piece of a copy on demand is kept."""
    max_transcode_latency_s: float = Field(default=5, gt=0)
    linger: bool = False
    """Whether to keep dropped copies until they are released or their space is needed."""
    fill_bps: float | None = Field(default=None, gt=0)
    fill_window: tuple[float, float] | None = None
    """The start and end of the daily prefetch window, in seconds after the cache's midnight."""
    history_s: float = Field(default=0, ge=0)
    """How far back demand is measured."""
    steering: SiteSteering | None = None
    eviction: Name = _if_set("lru")
    half_life_s: float = _if_set(DEFAULT_HALF_LIFE_S, gt=0)
    pool: SitePool | None = _if_set(None)
    prices: SitePrices | None = _if_set(None)
    servers: list[Server] = _if_set([])
    """If this site has several caches, all of them. Copies and sizes are the whole site's."""
    server: Name | None = _if_set(None)
    """Which of `servers` this cache is."""
    channels: list[SiteChannel] = _if_set([])


class Purge(Block):
    """A request that a cache purge one video, identified by its manifest's path."""

    manifest: str = Field(pattern="^/")


def read_site_plan(document: Any) -> SitePlan:
    if isinstance(document, dict):
        check_version(document, "site plan", SITE_PLAN_VERSION)
    plan = validate(SitePlan, document)
    sites = [plan.site, *(peer.name for peer in plan.peers)]
    with at("peers"):
        check_unique("site", [*sites, ORIGIN])
    for parent in set(plan.parents) - set(sites[1:]):
        with at("parents"):
            raise unknown("peer", parent, sites[1:])
    for channel in plan.channels:
        for site in set(channel.upstream) - set(sites[1:]):
            with at(channel.folder):
                raise unknown("peer", site, sites[1:])
    _check_areas(plan, sites)
    _check_servers(plan)
    for video in plan.videos:
        _check_video(plan, video)
    return plan


def read_site_video(plan: SitePlan, document: Any) -> SiteVideo:
    """Read the next entry of a plan's `videos`, where the plan was read without them."""
    video = validate(SiteVideo, document, f"videos[{len(plan.videos)}]")
    _check_video(plan, video)
    return video


def _check_video(plan: SitePlan, video: SiteVideo) -> None:
    ways = [way for ways in video.serve.values() for way in ways]
    named = {*video.fill_from.values(), *(way.transcode_at for way in ways if way.transcode_at)}
    named |= {way.source for way in ways} - {ORIGIN}
    with at(video.manifest):
        if video.tenant and video.tenant not in plan.tenants:
            raise unknown("tenant", video.tenant, plan.tenants)
        sites = [plan.site, *(peer.name for peer in plan.peers)] if named else []
        for site in sorted(named.difference(sites)):
            raise unknown("site", site, sites)


def _check_areas(plan: SitePlan, sites: list[str]) -> None:
    if plan.eviction != "lru":
        with at("eviction"):
            load_plugin("eviction", plan.eviction)
    if plan.pool and (plan.prices or plan.cooperative or plan.parents):
        raise InputError("a plan with a pool is not cooperative, and has no parents or prices")
    if plan.prices and not plan.cooperative:
        raise InputError("a plan with prices must be cooperative")
    for home in set(plan.pool.weights if plan.pool else ()) - set(sites):
        with at("pool.weights"):
            raise unknown("site", home, sites)
    if plan.prices:
        for sender in {*sites[1:], ORIGIN} - set(plan.prices.byte_from):
            raise InputError(f"prices.byte_from: {sender!r} is missing")
        if not plan.prices.byte_from[ORIGIN]:
            raise InputError(f"prices.byte_from.{ORIGIN}: must be more than zero")


def _check_servers(plan: SitePlan) -> None:
    with at("servers"):
        for servers in plan.servers, *(peer.servers for peer in plan.peers):
            check_unique("server", [server.name for server in servers])
    names = [server.name for server in plan.servers]
    if (plan.server or names) and plan.server not in names:
        with at("server"):
            raise unknown("server", plan.server or "", names)
