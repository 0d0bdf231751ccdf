"""SIEVE: a hand sweeps from old to new, and evicts what had no hit since it last passed."""

from collections import OrderedDict

from telcocdn.eviction.policy import DEFAULT_HALF_LIFE_S, EvictionPolicy, Key


class Sieve(EvictionPolicy[Key]):
    """One queue in order of arrival, cut in two at the hand. A value says whether it had a hit."""

    def __init__(self, capacity_bytes: float, half_life_s: float = DEFAULT_HALF_LIFE_S) -> None:
        super().__init__(capacity_bytes, half_life_s)
        self._passed: OrderedDict[Key, bool] = OrderedDict()
        self._ahead: OrderedDict[Key, bool] = OrderedDict()

    def insert(self, key: Key, size: int) -> None:
        self._ahead[key] = False

    def hit(self, key: Key, weight: float) -> None:
        (self._ahead if key in self._ahead else self._passed)[key] = True

    def victim(self) -> Key:
        while self._ahead[key := next(iter(self._ahead))]:
            del self._ahead[key]
            self._passed[key] = False
            self._wrap_around()
        return key

    def remove(self, key: Key) -> None:
        del (self._ahead if key in self._ahead else self._passed)[key]
        self._wrap_around()

    def _wrap_around(self) -> None:
        if not self._ahead:
            self._ahead, self._passed = self._passed, self._ahead
