"""The scenario, a planner's input: network, catalog, demand, limits and run settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.catalog import Catalog
from telcocdn.model.channels import Channel
from telcocdn.model.hetnet import Hetnet
from telcocdn.model.plan import Plan
from telcocdn.model.routing import Routing
from telcocdn.model.topology import Topology
from telcocdn.model.trace import Trace
from telcocdn.model.variation import DAY_S, Variation
from telcocdn.player.access import AccessLink

STATED = "stated"
"""The `planning.demand` of a deployment that has only its scenario's word for the demand."""


class Mix(NamedTuple):
    """The shares of viewers who leave early, drop out midway, or watch to the end.

    All three kinds start at the beginning of a video.
    """

    early: float
    drop_out: float
    steady: float


class AccessClass(NamedTuple):
    """A kind of access link, such as fibre or 4G, and the share of sessions that have it."""

    name: str
    share: float
    links: tuple[AccessLink, ...]
    """Each session takes one of them, all being equally likely."""
    random_start: bool = False
    """Whether a session starts at a random time in its trace, and not at the beginning."""


class QoeWeights(NamedTuple):
    """The penalties of the linear score. One that is None is the catalog's highest bitrate."""

    switching: float = 1.0
    stall_bps: float | None = None
    """The bitrate of one segment that a second of stalling cancels."""
    startup_bps: float | None = None


@dataclass(frozen=True)
class Viewing:
    """Viewer behaviour in a run: when viewers arrive, how long they watch, and their player."""

    start_s: float = 0.0
    duration_s: float = 30.0
    """Viewers arrive for this long."""
    watch_s: float = 10.0
    mix: Mix | None = None
    """Takes the place of `watch_s`."""
    buffer_s: float = 6.0
    abr: str = "fixed"
    caches: str = "warm"
    """`warm` plays the past into the LRU areas before the run, and `cold` leaves them empty."""
    access: tuple[AccessClass, ...] = ()
    """With none, nothing limits a viewer between its cache and itself."""
    qoe: QoeWeights = field(default_factory=QoeWeights)
    model: str = "auto"
    """`flows` has the simulator share links among downloads even where they have room."""

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    @property
    def halfway_s(self) -> int:
        """The second of the run from which its caches count as settled."""
        return int(self.duration_s // 2)


@dataclass(frozen=True)
class Planning:
    """How often planners run, and which estimate of the demand they are given."""

    period_s: float = DAY_S
    demand: str = "expected"
    """`expected`, `perfect`, `forecast` or `weekly`. The last two use the past `history_s`."""
    history_s: float = DAY_S

    @property
    def is_forecast(self) -> bool:
        return self.demand in ("forecast", "weekly")


class Profile(NamedTuple):
    """The timing of a planning period's demand, as viewing sessions clipped to that period."""

    length_s: float
    start_s: Floats
    end_s: Floats
    site: Ints
    representation: Ints | None
    """If None, each session stands for an equal share of all its site's demand."""


class Fetched(NamedTuple):
    """How each site's viewing divides among bitrates."""

    bitrates_bps: Floats
    """In rising order. The last is infinite, and stands for a video's highest."""
    shares: Floats
    """By site and bitrate."""


class Tenant(NamedTuple):
    """A content provider that rents storage in the ISP's caches for its own videos."""

    name: str
    lease_bytes: float
    """The most that all sites together may hold of its videos."""
    videos: tuple[int, ...]


class Fault(NamedTuple):
    """A scheduled failure of a link, cache, switch or controller, timed from the run's start."""

    kind: str
    """`link`, `cache`, `switch` or `controller`."""
    nodes: tuple[int, ...]
    start_s: float
    end_s: float


@dataclass(frozen=True, eq=False)
class Scenario:
    """A network, a catalog and the demand for it, with the settings for planning and runs."""

    topology: Topology
    catalog: Catalog
    demand_bps: Floats
    """Indexed by site and representation."""
    max_transcode_latency_s: float = 5.0
    max_link_utilization: float = 1.0
    max_cpu_utilization: float = 1.0
    seed: int = 1
    variation: Variation = field(default_factory=Variation)
    viewing: Viewing = field(default_factory=Viewing)
    planning: Planning = field(default_factory=Planning)
    planners: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Options by planner name."""
    previous: Plan | None = None
    """The plan in force, which the next one replaces."""
    faults: tuple[Fault, ...] = ()
    tenants: tuple[Tenant, ...] = ()
    hetnet: Hetnet = field(default_factory=Hetnet)
    profile: Profile | None = None
    """Without one, a planner takes the demand to be steady."""
    trace: Trace | None = None
    """The sessions to replay, in place of random ones. The demand is their mean."""
    routing: Routing = field(default_factory=Routing)
    """Which paths the network chooses, whatever a plan says. By default it chooses none."""
    fetched: Fetched | None = None
    """The bitrates that adaptive viewers were seen to fetch. Forecasts follow them."""
    channels: tuple[Channel, ...] = ()

    @property
    def buffer_segments(self) -> int:
        """How many segments a viewer asks for as soon as it arrives."""
        return max(1, int(min(self.viewing.buffer_s / self.catalog.segment_s + 1e-9, 2**31 - 1)))
