"""The names of an object's pieces."""

from typing import NamedTuple

SLICE_BYTES = 2**20
MAX_WHOLE_BYTES = 32 * SLICE_BYTES


class Piece(NamedTuple):
    """What is fetched or stored at once: a whole object, or bytes within one of its slices."""

    key: str
    span: tuple[int, int] | None = None
    """The first and the last byte."""

    @classmethod
    def slice_at(cls, key: str, offset: int) -> "Piece":
        first = offset - offset % SLICE_BYTES
        return cls(key, (first, first + SLICE_BYTES - 1))

    @property
    def name(self) -> str:
        """Of the object, or of the slice that holds the span."""
        return f"{self.key}#{self.span[0] // SLICE_BYTES}" if self.span else self.key


def key_of(name: str) -> str:
    return name.partition("#")[0]
