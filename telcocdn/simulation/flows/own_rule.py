"""A user's adaptation rule in the flow model, which compiled code calls back."""

import ctypes
from functools import cache
from typing import Any

from telcocdn.player.plugin import find_rule
from telcocdn.player.rules import THROUGHPUTS_KEPT, PlayerState
from telcocdn.simulation.flows.state import Flows
from telcocdn.simulation.native import FAILED, pending

_CALLBACK = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6, ctypes.c_double)


def rule_callback(name: str, flows: Flows) -> Any:
    """Return a C function, which must be kept for as long as the flows are."""
    rule, times_s = find_rule(name), (flows.playback.full_s, flows.playback.segment_s)

    @cache
    def ladder_bps(first: int, rungs: int) -> tuple[float, ...]:
        return tuple(flows.ladder_bps[first : first + rungs].tolist())

    def choose(player: int, rung: int, first: int, rungs: int, seen: int, buffer_s: float) -> int:
        try:
            recent = flows.throughputs_bps[player, THROUGHPUTS_KEPT - seen :].tolist()
            return rule(PlayerState([*ladder_bps(first, rungs)], rung, recent, buffer_s, *times_s))
        except BaseException as error:  # No exception can pass through compiled code.
            pending.error = error
            return FAILED

    return _CALLBACK(choose)
