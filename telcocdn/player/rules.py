"""Adaptive bitrate (ABR) rules, which choose the bitrate of the next segment."""

import math
from collections.abc import Sequence
from typing import NamedTuple

THROUGHPUTS_KEPT = 8

_BOLA_GAMMA_P = 5  # The paper's weight of smooth playback against bitrate


class PlayerState(NamedTuple):
    """What a player knows when it chooses the rung of its next segment."""

    ladder_bps: Sequence[float]
    """The bitrates to choose from, lowest first. A rung is an index into them."""
    rung: int
    """The rung of the last segment or, at the start, the one that the session asked for."""
    throughputs_bps: Sequence[float]
    """Of the last eight segments at most, oldest first, each from its request to its last byte."""
    buffer_s: float
    """The video in the buffer."""
    full_s: float
    """The highest level at which the player asks: the buffer's size, less one segment."""
    segment_s: float


def fixed(now: PlayerState) -> int:
    return now.rung


def throughput(now: PlayerState) -> int:
    """Take the highest bitrate within 90% of the last five downloads' harmonic mean."""
    count, s_per_bit = min(5, len(now.throughputs_bps)), 0.0
    if not count:
        return now.rung
    for back in range(count):
        s_per_bit += 1 / max(now.throughputs_bps[len(now.throughputs_bps) - 1 - back], 1e-9)
    return _highest_within(now.ladder_bps, 0.9 * count / s_per_bit)


def buffer(now: PlayerState) -> int:
    """BBA-0 of Huang et al.: map the buffer level to a bitrate, with hysteresis."""
    if not len(now.throughputs_bps):
        return now.rung
    ladder, reservoir, cushion = now.ladder_bps, 0.25, 0.65
    filled = (_fullness(now) - reservoir) / cushion
    if not 0 < filled < 1:
        return 0 if filled <= 0 else len(ladder) - 1
    below = _highest_within(ladder, ladder[0] + filled * (ladder[-1] - ladder[0]))
    # Stay until the mapped bitrate passes a neighbouring rung.
    return below if below > now.rung else min(now.rung, below + 1)


def bola(now: PlayerState) -> int:
    """BOLA of Spiteri et al., with up-switches capped at the last download's throughput."""
    if not len(now.throughputs_bps):
        return now.rung
    ladder, fullness = now.ladder_bps, _fullness(now)
    best, best_score = len(ladder) - 1, -math.inf
    # The paper's V makes the top rung's score zero, and the highest, when the buffer is full.
    if fullness < 1:
        level = fullness * (math.log(ladder[-1] / ladder[0]) + _BOLA_GAMMA_P)
        for rung in range(len(ladder)):
            score = (math.log(ladder[rung] / ladder[0]) + _BOLA_GAMMA_P - level) / ladder[rung]
            if score > best_score:
                best, best_score = rung, score
    if best <= now.rung:
        return best
    return min(best, max(now.rung, _highest_within(ladder, now.throughputs_bps[-1])))


def _fullness(now: PlayerState) -> float:
    return min(1.0, now.buffer_s / now.full_s) if now.full_s else 0.0


def _highest_within(ladder_bps: Sequence[float], rate_bps: float) -> int:
    rung = len(ladder_bps) - 1
    while rung and ladder_bps[rung] > rate_bps:
        rung -= 1
    return rung


RULES = {"fixed": fixed, "throughput": throughput, "buffer": buffer, "bola": bola}
