"""What a worker and the main process tell each other about a request that is no plain hit.

The main process knows the plan and the store, and decides. The worker moves the bytes.
"""

from enum import Enum, auto
from typing import NamedTuple, Protocol

from dash_server.http.client import Timeouts
from dash_server.http.request import HttpError
from dash_server.storage.freshness import Asking
from dash_server.storage.objects import Body, Content, Delivery, Metadata, Piece
from telcocdn.formats.http.cache_status import Served
from telcocdn.model.delivery import Source
from telcocdn.tls import TIMED_OUT

HOME_HEADER = "Telcocdn-Home"
RELAY_HEADER = "Telcocdn-Relay"
SIBLING_HEADER = "Telcocdn-Sibling"
TRANSCODE_HEADER = "Telcocdn-Transcode-From"

HIT = Served(Source.LOCAL, forwarded=False)
MAIN = 0
"""The number of the main process among the workers."""

ANSWER_WITHIN_S = 7.0
"""How long a viewer waits for the origin. Players give a request up after 8 s or more."""


class UpstreamError(HttpError):
    """A failed fetch, with the status and headers that the viewer should get."""

    cause = ""
    """Set if the server gave no usable answer."""
    is_unreachable = False
    is_personal = False
    """Set if a peer has brought what only the origin itself may give to a viewer."""
    is_unsliceable = False
    """Set if the origin has sent a range of an object whose size is not known yet."""


class NotSharedError(Exception):
    """The news for a request that has joined a fetch, that the response is only for its leader."""


def origin_is_late() -> UpstreamError:
    return UpstreamError(504, f"the origin did not deliver: {TIMED_OUT}")


class Role(Enum):
    """Who asks for a piece, and so which sources it may come from."""

    VIEWER = auto()
    SIBLING = auto()
    """Another server of this site, for its viewer."""
    PEER = auto()
    """Another site, which takes only what is held."""
    HOME = auto()
    """Another site, for a planned copy."""
    RELAY = auto()
    """A child, or a site that takes this one for a piece's home or keeper."""
    TRANSCODE = auto()
    """Another site, for a segment to be made here."""
    FILL = auto()
    INPUT = auto()
    """The transcoder."""
    INPUT_AHEAD = auto()
    """The same, for a segment that no viewer has asked for yet."""
    ORIGIN = auto()
    """The cache itself, for what the origin has now."""


class Ask(NamedTuple):
    """A request for a piece."""

    key: str
    role: Role
    asked: tuple[int, int | None] | None = None
    """The range whose start the piece must hold."""
    counts: bool = False
    """Whether it is a viewer's first request for the piece."""
    hops: int = 0
    no_store: bool = False
    source: str = ""
    """The site that has a transcoder's input, or the lead of a fill."""
    piece: Piece | None = None
    """The piece, if it is not for the plan to choose."""
    stale: Metadata | None = None
    """That of a stored copy which has expired."""
    skips_store: bool = False
    target: str = ""
    """The path and query as the viewer spelt them."""
    asking: Asking = Asking()
    is_variant: bool = False
    """Whether the key includes request headers, which only the origin is told."""
    is_alone: bool = False
    """Whether the request needs a fetch of its own from the origin."""


class Step(NamedTuple):
    """One request to another server."""

    site: str
    url: str
    lines: str
    timeouts: Timeouts
    may_ask_origin: bool
    is_sibling: bool = False
    is_final: bool = False
    """Whether the origin's 404 through this server is the answer, and no cause to try another."""
    origins: tuple[str, ...] = ()
    """In a request to an origin, that one and all that stand in for it."""
    aliases: tuple[str, ...] = ()
    """The base URLs by which viewers know that origin."""


class Lead(NamedTuple):
    """The order to fetch a piece, for all who ask for it meanwhile."""

    ticket: int
    piece: Piece
    step: Step | None
    """None if `advance` must be asked for it."""
    fallback: bool
    may_keep: bool
    planned_s: float
    """The lifetime that the plan gives the object unless the origin does, or 0."""


class Join(NamedTuple):
    """The order to share a fetch that is under way."""

    ticket: int
    leader: int


class Held(NamedTuple):
    """A piece that is in the store, fresh or not."""

    name: str
    disk: int


class Outcome(NamedTuple):
    """What a fetch brought."""

    metadata: Metadata
    source: Source
    offset: int
    length: int
    body: Body | None
    """A worker sends only a manifest's."""
    taken_s: float


class Write(NamedTuple):
    """The order to write what was fetched to a file."""

    name: str
    disk: int
    path: str
    metadata: Metadata


Route = Lead | Join | Held | Content | Delivery
"""`Content` is held in memory, fresh or not. A `Delivery` is the answer as it stands."""
Advance = tuple[Step | Delivery | None, bool]
"""The next request, or the piece, or None to serve the stale copy; and if that is a fallback."""
Steering = tuple[tuple[tuple[str, str], ...], str]
"""The name and the URL of each pathway, if there are any, and the steering server."""


class Router(Protocol):
    """The main process, as a worker sees it. A call may raise `HttpError`."""

    async def route(self, worker: int, ask: Ask) -> Route: ...

    async def advance(self, ticket: int, failure: UpstreamError | None) -> Advance: ...

    async def finish(self, ticket: int, outcome: Outcome | None) -> Write | None: ...

    async def written(self, path: str, error: OSError | None) -> None: ...

    async def cannot_read(self, name: str, disk: int, error: Exception) -> None: ...

    async def changed(self, key: str, size: int) -> None:
        """Drop an object of which the origin now has another version."""

    async def invalidate(self, key: str) -> None:
        """Drop an object that a request has changed, and wait until no worker serves it."""

    async def steering(self, key: str) -> Steering:
        """Return what to write into a manifest."""
