"""A cache's answer to the controller's question about demand."""

from typing import Annotated

from pydantic import Field

from telcocdn.formats.io.schema import Block

_Seconds = Annotated[float, Field(ge=0)]


class MeasuredDemand(Block):
    observed_s: _Seconds = 0.0
    """For how much of the history the cache was counting."""
    watched_s: dict[str, dict[str, _Seconds]] = {}
    """The video that viewers asked for, by manifest and representation."""
