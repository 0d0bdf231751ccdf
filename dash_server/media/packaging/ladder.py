"""The ladder that the user asks for, and the rungs of it that suit one picture."""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from telcocdn.errors import InputError
from telcocdn.model.units import RATE

_RUNG = re.compile(r"\s*([0-9]{2,4})p?\s*=(.+)")


class Rung(NamedTuple):
    """One video representation to be encoded."""

    width: int
    height: int
    bitrate_bps: int


def read_ladder(text: str) -> dict[int, float]:
    """Return bitrates by number of lines."""
    ladder = {}
    for rung in text.split(","):
        if not (found := _RUNG.fullmatch(rung)):
            raise InputError(f"{rung!r:.40} is not a rung; write it like 720p=3Mbps")
        lines, bitrate = int(found[1]), RATE.parse(found[2])
        if lines % 2 or lines < 16 or lines in ladder or not 1e4 <= bitrate <= 5e8:
            raise InputError(
                f"{rung!r} needs its own even number of lines, and 10 kbps to 500 Mbps"
            )
        ladder[lines] = bitrate
    return ladder


def rungs_for(ladder: Mapping[int, float], lines: int, aspect: Fraction) -> list[Rung]:
    """Return the rungs that need no upscaling, and one for a picture between two; largest first."""
    kept, own = {rung: rate for rung, rate in ladder.items() if rung <= lines}, lines - lines % 2
    above = min(ladder.keys() - kept, default=None)
    if above and own > 1.1 * max(kept, default=0):
        kept[own] = max(ladder[above] * (own / above) ** 1.5, 1.1 * max([1e4, *kept.values()]))
    wide, tall = (aspect, Fraction(1)) if aspect >= 1 else (Fraction(1), 1 / aspect)
    return [
        Rung(even(side * wide), even(side * tall), int(round(rate, -3)))
        for side, rate in sorted(kept.items(), reverse=True)
    ]


def even(pixels: Fraction | int) -> int:
    """Round a side to what 4:2:0 can hold."""
    return max(2, 2 * int((pixels + 1) // 2))
