"""A plug-in policy in the simulator: compiled code keeps the entries, and Python decides."""

import ctypes
import weakref
from collections.abc import Hashable, Sequence

from telcocdn.errors import RunError
from telcocdn.eviction.policy import EvictionPolicy, checked_victim
from telcocdn.jit import lean
from telcocdn.model.arrays import Ints
from telcocdn.plugins import describe_failure, load_plugin
from telcocdn.simulation.areas.handlers import HIT, INSERT, REMOVE, RESIZE, handler
from telcocdn.simulation.areas.state import OLDER, Areas, allot, entry_in, entry_of, release
from telcocdn.simulation.native import FAILED, call, pending

_ADMIT, _EVICT = RESIZE + 1, RESIZE + 2
_CALLBACK = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6, ctypes.c_double, ctypes.c_double)


class _Policies:
    """The plug-in's objects by area, and the keys that each holds."""

    def __init__(self, name: str, half_life_s: float, capacity: Ints) -> None:
        self._name, self._make = name, load_plugin("eviction", name)
        self._half_life_s, self._capacity = half_life_s, capacity
        self._areas: dict[int, tuple[EvictionPolicy[Hashable], set[Hashable]]] = {}

    def __call__(
        self, event: int, area: int, key: int, size: int, room: int, weight: float, now_s: float
    ) -> int:
        """Answer compiled code, through which no exception can pass. `room` is the free bytes."""
        try:
            if area not in self._areas:
                self._areas[area] = self._make(int(self._capacity[area]), self._half_life_s), set()
            policy, held = self._areas[area]
            policy.now_s = now_s
            if event == _ADMIT:
                return bool(policy.admit(key, size, weight, size > room))
            if event == HIT:
                policy.hit(key, weight)
            elif event == INSERT:
                policy.insert(key, size)
                held.add(key)
            elif event == RESIZE:
                policy.resize(size)
            else:
                if event == _EVICT:
                    key = int(checked_victim(policy, held))  # type: ignore[call-overload]
                policy.remove(key)
                held.remove(key)
        except Exception as error:
            failure = f"the eviction policy {self._name!r} failed"
            pending.error = RunError(f"{failure}:\n{describe_failure(error)}")
        except BaseException as interruption:
            pending.error = interruption
        else:
            return key
        return FAILED


def connect(areas: Areas, name: str) -> int:
    """Return the address of a callback to a plug-in, which lives as long as the areas do."""
    callback = _CALLBACK(_Policies(name, areas.half_life_s, areas.capacity))
    weakref.finalize(areas.books, id, callback)  # A finalizer holds on to its arguments.
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


@lean
def _ask(areas: Areas, event: int, area: int, key: int, size: int, weight: float) -> int:
    room = areas.capacity[area] - areas.used[area]
    return call(areas.callback, (event, area, key, size, room, weight, areas.clock[0]))


@handler
def handle(
    at: Sequence[Areas], event: int, area: int, site: int, subject: int, size: int, weight: float
) -> int:
    areas = at[0]
    if event in (HIT, REMOVE):
        key = entry_in(areas, areas.pages[subject >> areas.page_bits].number, subject)
        if event == REMOVE:
            areas.used[area] -= release(areas, site, subject)
        return min(0, _ask(areas, event, area, key, 0, weight))
    if event == RESIZE:
        if _ask(areas, event, area, 0, areas.capacity[area], weight) == FAILED:
            return FAILED
    else:
        admitted = _ask(areas, _ADMIT, area, subject, size, weight)
        if admitted != 1:
            return admitted
    while areas.used[area] + size > areas.capacity[area]:
        victim = _ask(areas, _EVICT, area, 0, 0, 0.0)
        if victim == FAILED:
            return FAILED
        areas.used[area] -= release(areas, site, entry_of(areas, site, victim))
    if event == RESIZE:
        return 0
    areas.links[allot(areas, site, subject, size), OLDER] = area + 1
    areas.used[area] += size
    return min(0, _ask(areas, event, area, subject, size, weight))
