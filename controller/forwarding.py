"""The interface between the control loop and the network: paths go in, link states come out."""

from collections.abc import Collection, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

from telcocdn.model.plan import Routes
from telcocdn.model.topology import Ends

Document = dict[str, Any]


class LinkState(StrEnum):
    """What is known of a link, as the API spells it."""

    UP = "up"
    UNVERIFIED = "unverified"
    """No probe has crossed it. A fabric uses it all the same, as some equipment drops LLDP."""
    DOWN = "down"
    """A switch reports its port to be down."""
    BLOCKED = "blocked"
    """A switch reports that a spanning tree blocks its port."""
    SILENT = "silent"
    """Its ports are up, but probes have stopped arriving."""
    MISWIRED = "miswired"
    """A probe arrived at another port than the inventory says."""


class Survey(NamedTuple):
    """The network's condition at one moment. The defaults are for a network that is not watched."""

    links: Mapping[Ends, LinkState] = {}
    """The links between switches."""
    unused: frozenset[Ends] = frozenset()
    """Those that no rule sends traffic onto."""
    dead: frozenset[Ends] = frozenset()
    """Those that plans and steering must do without."""
    verified: tuple[Ends, ...] = ()
    missing: tuple[int, ...] = ()
    """The nodes whose switch has not confirmed its rules."""
    unplugged: frozenset[str] = frozenset()
    """The labels of the caches whose switch says that their port is down."""
    suspended: tuple[tuple[int, int], ...] = ()
    """The routes that are not steered because their video was lost."""
    is_settled: bool = True
    """False while links are first being probed, when a plan would be out of date at once."""


class Traffic:
    """The measured traffic on links and paths. Without switches nothing is measured."""

    def read_now(self) -> Document:
        return {"links": [], "groups": []}

    def rates_bps(self) -> dict[tuple[str, str], float]:
        """Over the last few seconds, by the names of a link's ends."""
        return {}

    def groups(self) -> list[Document]:
        """Return each group with its `measured` shares of the last half minute, if it had any."""
        return []


class Forwarding:
    """One inventory's hold on the network. This class is the mode `none`, which holds nothing.

    `controller.openflow` has the subclasses for `overlay` and `fabric`.
    """

    traffic = Traffic()

    def lead(self, routes: Routes, generation: int | None, last: Survey) -> None:
        """Take over a network that should have these routes, and was `last` seen in that state."""

    def start(self) -> None:
        """Begin to watch the network and to keep up its rules, in threads."""

    def stop(self) -> None:
        """End those threads, and leave the network as it is."""

    def survey(self) -> Survey:
        return Survey()

    def can_install(self, *, urgent: bool) -> bool:
        """Return whether new routes can go in now, or must wait for a switch."""
        return True

    def install(self, routes: Routes) -> None:
        """Put new routes in force, or raise RunError and keep the old ones."""

    def suspect(self, routes: Collection[tuple[int, int]]) -> None:
        """Hear that fetches keep timing out on these routes, although both caches work."""
