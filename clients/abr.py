"""Adaptive bitrate (ABR) rules, which choose the bitrate of the next segment."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from statistics import harmonic_mean
from typing import NamedTuple

_BOLA_GAMMA_P = 5  # The paper's weight of smooth playback against bitrate


class PlayerState(NamedTuple):
    """The player state that an ABR rule decides from: ladder, throughput and buffer level."""

    ladder_bps: Sequence[float]
    """Lowest first."""
    rung: int
    """The rung of the last segment or, at the start, the one that the session asked for."""
    throughputs_bps: Sequence[float]
    """Of each download so far."""
    buffer_share: float
    """How full the buffer is, from 0 to 1."""


def fixed(now: PlayerState) -> int:
    return now.rung


def throughput(now: PlayerState) -> int:
    """Take the highest bitrate within 90% of the last five downloads' harmonic mean."""
    if not now.throughputs_bps:
        return now.rung
    return _highest_within(now.ladder_bps, 0.9 * harmonic_mean(now.throughputs_bps[-5:]))


def buffer(now: PlayerState) -> int:
    """BBA-0 of Huang et al.: map the buffer level to a bitrate, with hysteresis."""
    if not now.throughputs_bps:
        return now.rung
    ladder, reservoir, cushion = now.ladder_bps, 0.25, 0.65
    filled = (now.buffer_share - reservoir) / cushion
    if not 0 < filled < 1:
        return 0 if filled <= 0 else len(ladder) - 1
    below = _highest_within(ladder, ladder[0] + filled * (ladder[-1] - ladder[0]))
    # Stay until the mapped bitrate passes a neighbouring rung.
    return below if below > now.rung else min(now.rung, below + 1)


def bola(now: PlayerState) -> int:
    """BOLA of Spiteri et al., with up-switches capped at the last download's throughput."""
    if not now.throughputs_bps:
        return now.rung
    ladder = now.ladder_bps
    worth = [math.log(rate / ladder[0]) + _BOLA_GAMMA_P for rate in ladder]
    # The paper's V makes the top rung's score zero when the buffer is full.
    scores = [(w / worth[-1] - now.buffer_share) / r for w, r in zip(worth, ladder, strict=True)]
    bearable = _highest_within(ladder, now.throughputs_bps[-1])
    return min(scores.index(max(scores)), max(now.rung, bearable))


def _highest_within(ladder_bps: Sequence[float], rate_bps: float) -> int:
    return max(0, bisect_right(ladder_bps, rate_bps) - 1)


RULES: dict[str, Callable[[PlayerState], int]] = {
    "fixed": fixed,
    "throughput": throughput,
    "buffer": buffer,
    "bola": bola,
}
