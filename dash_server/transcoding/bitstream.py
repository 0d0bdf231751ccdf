"""H.264's NAL units and the bit-level codes inside them (ITU-T H.264, 7.2, 7.3.1 and 9.1)."""

import re
from collections.abc import Iterable, Iterator

from dash_server.transcoding.mp4 import MediaError

SLICE, IDR_SLICE, SEI, SPS, PPS = 1, 5, 6, 7, 8

_START_CODE = re.compile(b"\x00?\x00\x00\x01")
_LIKE_A_START_CODE = re.compile(b"\x00\x00(?=[\x00-\x03])")


def unit_type(unit: bytes) -> int:
    return unit[0] & 0x1F


def payload(unit: bytes) -> bytes:
    """Return what follows a NAL unit's header, without its emulation prevention bytes."""
    return unit[1:].replace(b"\x00\x00\x03", b"\x00\x00")


def nal_unit(header: int, body: bytes) -> bytes:
    return bytes([header]) + _LIKE_A_START_CODE.sub(b"\x00\x00\x03", body)


def annex_b_units(stream: bytes) -> list[bytes]:
    return [unit for unit in _START_CODE.split(stream) if unit]


def sample_units(sample: bytes, length_bytes: int) -> Iterator[bytes]:
    """Yield the NAL units of an MP4 sample, in which each follows its length."""
    end = 0
    while end < len(sample):
        start = end + length_bytes
        end = start + int.from_bytes(sample[end:start])
        if end > len(sample):
            raise MediaError("a NAL unit is cut short")
        if end > start:
            yield sample[start:end]


def sample_of(units: Iterable[bytes]) -> bytes:
    return b"".join(len(unit).to_bytes(4) + unit for unit in units)


class BitReader:
    """A reader of the fields in a NAL unit's payload, in order."""

    def __init__(self, body: bytes) -> None:
        self._body, self.position = body, 0

    def bits(self, count: int) -> int:
        first, self.position = self.position // 8, self.position + count
        if self.position > 8 * len(self._body):
            raise MediaError("an H.264 header is cut short")
        covering = int.from_bytes(self._body[first : (self.position + 7) // 8])
        return covering >> -self.position % 8 & (1 << count) - 1

    def flag(self) -> bool:
        return bool(self.bits(1))

    def unsigned(self, most: int = 2**32) -> int:
        """Read an Exp-Golomb code."""
        zeros = 0
        while zeros <= 32 and not self.flag():
            zeros += 1
        if (value := (1 << zeros) - 1 + self.bits(zeros)) > most:
            raise MediaError("an H.264 header has a value out of range")
        return value

    def signed(self) -> int:
        code = self.unsigned()
        return (code + 1) // 2 if code % 2 else -code // 2

    def rest(self) -> tuple[int, int]:
        """Return the unread bits ahead of the payload's stop bit, and their number."""
        whole = int.from_bytes(self._body)
        trailing = (whole & -whole).bit_length()
        count = max(0, 8 * len(self._body) - self.position - trailing)
        return whole >> trailing & (1 << count) - 1, count


class BitWriter:
    """A NAL unit's payload in the making."""

    def __init__(self) -> None:
        self._value = self.position = 0

    def bits(self, value: int, count: int) -> None:
        self._value, self.position = self._value << count | value, self.position + count

    def unsigned(self, value: int) -> None:
        self.bits(value + 1, 2 * (value + 1).bit_length() - 1)

    def signed(self, value: int) -> None:
        self.unsigned(2 * value - 1 if value > 0 else -2 * value)

    def padded(self, bit: int) -> bytes:
        """Return the bytes, the last of them filled up with `bit`."""
        spare = -self.position % 8
        return (self._value << spare | bit * ((1 << spare) - 1)).to_bytes((self.position + 7) // 8)
