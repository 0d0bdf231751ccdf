"""The message in which a cache reports its measured demand to the controller."""

from typing import Annotated

from pydantic import Field

from telcocdn.formats.io.schema import Block

_Seconds = Annotated[float, Field(ge=0)]


class MeasuredDemand(Block):
    """A cache's report of how much of each representation its viewers recently requested."""

    observed_s: _Seconds = 0.0
    """For how much of the history the cache was counting."""
    watched_s: dict[str, dict[str, _Seconds]] = {}
    """The seconds of video that viewers requested, by manifest and representation."""
