"""How demand changes over time."""

from dataclasses import dataclass
from typing import NamedTuple

HOUR_S, DAY_S, WEEK_S = 3600.0, 86400.0, 604800.0


class Stage(NamedTuple):
    duration_s: float
    level: float
    """Relative to the other stages; the scenario's demand is the mean over them all."""


class Releases(NamedTuple):
    """The last videos of the catalog come out one after another."""

    videos: int
    every_s: float
    share: float
    """The part of all viewers that a release draws at first."""
    half_life_s: float


class FlashCrowd(NamedTuple):
    video: int
    start_s: float
    duration_s: float
    viewers: float
    """Extra viewers at each of the sites."""
    sites: tuple[int, ...]


@dataclass(frozen=True)
class Variation:
    schedule: tuple[Stage, ...] = ()
    """Repeats without end."""
    churn: float = 0.0
    """The part of the videos that trade popularity each midnight."""
    releases: Releases | None = None
    flash_crowds: tuple[FlashCrowd, ...] = ()
