"""Why a cache has fetched bytes from the origin, as its status and the controller spell it."""

from enum import StrEnum


class OriginReason(StrEnum):
    """The cause of one fetch from the origin."""

    FILL = "fill"
    """It was a plan's copy or manifest, fetched ahead of viewers."""
    PLANNED = "planned"
    """The plan leaves it to the origin."""
    UNHELD = "unheld"
    """No cache that the plan lets this one ask had it."""
    FALLBACK = "fallback"
    """A peer or a transcoder has failed."""
    MASTER = "master"
    """It was the input of a transcode."""
    LIVE = "live"
    UNCACHEABLE = "uncacheable"
    """It had expired, or the origin does not let caches share it."""
