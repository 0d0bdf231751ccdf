"""Closed captions, and the other SEI messages that pass from the master's pictures to a rung's."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from dash_server.transcoding.bitstream import SEI, nal_unit, payload, sample_units, unit_type
from dash_server.transcoding.mp4 import MediaError

_REGISTERED = 4
# ATSC A/53 part 4 wraps both CEA-608 and CEA-708 so, as up to 31 triples of bytes.
_CAPTIONS, _BAR_DATA = b"\xb5\x001GA94\x03", b"\xb5\x001GA94\x06"
_MOST_TRIPLES, _PROCESS, _VALID = 31, 0x40, 0x04
# Frame packing, orientation and HDR hold at any size. Timing and recovery points do not.
_CARRIED = _REGISTERED, 45, 47, 137, 144, 147


class Message(NamedTuple):
    """One message of supplemental enhancement information (SEI)."""

    kind: int
    body: bytes

    @property
    def is_caption(self) -> bool:
        return self.kind == _REGISTERED and self.body.startswith(_CAPTIONS)


def carried_messages(sample: bytes, length_bytes: int) -> list[Message]:
    """Return those of a picture's messages that stay true when it is encoded again."""
    units = (unit for unit in sample_units(sample, length_bytes) if unit_type(unit) == SEI)
    found = (message for unit in units for message in _messages(payload(unit)))
    return [m for m in found if m.kind in _CARRIED and not m.body.startswith(_BAR_DATA)]


def _messages(body: bytes) -> Iterator[Message]:
    at, end = 0, len(body.rstrip(b"\x00")) - 1  # The last byte holds the stop bit.
    while at < end:
        kind, at = _number(body, at)
        size, at = _number(body, at)
        if at + size > len(body) and kind in _CARRIED:
            raise MediaError("an SEI message is cut short")
        yield Message(kind, body[at : at + size])
        at += size


def _number(body: bytes, at: int) -> tuple[int, int]:
    """Read a sum of bytes that ends with the first below 255. Return it, and where it ends."""
    end = len(body) - len(body[at:].lstrip(b"\xff")) + 1
    return sum(body[at:end]), end


def sei_units(pictures: Sequence[Sequence[Message]]) -> list[bytes]:
    """Return the SEI of one picture that stands for the first of these, and replaces the rest."""
    captions = [message for picture in pictures for message in picture if message.is_caption]
    others = [message for picture in pictures[:1] for message in picture if not message.is_caption]
    if len(pictures) > 1 and len(captions) > 1:
        captions = [*_merged(captions)]
    return [
        nal_unit(SEI, _spelt(kind) + _spelt(len(body)) + body + b"\x80")
        for kind, body in others + captions
    ]


def _spelt(number: int) -> bytes:
    return b"\xff" * (number // 255) + bytes([number % 255])


def _merged(captions: Iterable[Message]) -> Iterator[Message]:
    """Yield the same caption data in one message, as A/53 has it, or in as few as hold it."""
    triples = [triple for message in captions for triple in _triples(message)]
    if len(triples) > _MOST_TRIPLES:
        triples = [triple for triple in triples if triple[0] & _VALID]
    for first in range(0, len(triples) or 1, _MOST_TRIPLES):
        some = triples[first : first + _MOST_TRIPLES]
        head = _CAPTIONS + bytes([0x80 | _PROCESS | len(some), 0xFF])
        yield Message(_REGISTERED, head + b"".join(some) + b"\xff")


def _triples(message: Message) -> list[bytes]:
    data = message.body.removeprefix(_CAPTIONS)
    count = data[0] & _MOST_TRIPLES if data and data[0] & _PROCESS else 0
    return [data[at : at + 3] for at in range(2, min(2 + 3 * count, len(data) - 2), 3)]
