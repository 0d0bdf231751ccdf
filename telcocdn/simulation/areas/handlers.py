"""Calls from the replay loop to any policy but LRU, through the address of its machine code.

The loop is thus compiled once for all policies, and none of their code is inlined into it.
"""

from collections.abc import Callable
from typing import Any

from telcocdn.jit import lean
from telcocdn.simulation.areas.state import Areas
from telcocdn.simulation.native import FAILED, PendingError, by_address, call

HIT, INSERT, REMOVE, RESIZE = range(4)


def handler(function: Callable[[Any, int, int, int, int, int, float], int]) -> Any:
    """Compile a policy, and keep the machine code on disk as `compiled` does.

    It takes a pointer to the areas, an event, the area, the site, a subject, a size and a weight.
    The subject is the key to insert, or else an entry. It returns 0, or FAILED.
    """
    return by_address(function, Areas.empty(1, 1, 0), *[int] * 5, float)


@lean
def tell_policy(
    areas: Areas, event: int, area: int, site: int, subject: int, size: int, weight: float
) -> None:
    if call(areas.handler, (areas, event, area, site, subject, size, float(weight))) == FAILED:
        raise PendingError
