"""Changes in demand over time: a repeating schedule, churn, new releases and flash crowds."""

from dataclasses import dataclass
from typing import NamedTuple

HOUR_S, DAY_S, WEEK_S = 3600.0, 86400.0, 604800.0


class Stage(NamedTuple):
    """One step of the repeating demand schedule: a level of demand and how long it lasts."""

    duration_s: float
    level: float
    """Relative to the other stages; the scenario's demand is the mean over them all."""


class Releases(NamedTuple):
    """New releases: the last videos of the catalog come out one by one, then lose popularity."""

    videos: int
    every_s: float
    share: float
    """The part of all viewers that a release draws at first."""
    half_life_s: float


class FlashCrowd(NamedTuple):
    """A temporary surge of viewers for one video at some sites."""

    video: int
    start_s: float
    duration_s: float
    viewers: float
    """Extra viewers at each of the sites."""
    sites: tuple[int, ...]


@dataclass(frozen=True)
class Variation:
    """The ways in which a scenario's demand changes over time."""

    schedule: tuple[Stage, ...] = ()
    """Repeats without end."""
    churn: float = 0.0
    """The share of the videos that swap popularity with each other every midnight."""
    releases: Releases | None = None
    flash_crowds: tuple[FlashCrowd, ...] = ()
