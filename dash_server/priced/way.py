"""The ways that a priced cache chooses for itself."""

from enum import Enum, auto
from typing import NamedTuple

HOLDERS_TRIED = 3
"""How many of the peers that hold a piece are asked for it, with or without prices."""


class Step(Enum):
    """What a site is asked to do."""

    FETCH = auto()
    """Send its copy."""
    TRANSCODE = auto()
    """Make the segment from the master. This site itself may have to get the master first."""
    RELAY = auto()
    """Fetch the segment from the origin, keep it if it is worth that, and send it on."""


class Way(NamedTuple):
    """One thing to try for a segment."""

    step: Step
    site: str
    limit_s: float = 0.0
    """How long a transcode may take."""
