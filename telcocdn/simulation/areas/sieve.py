"""SIEVE, compiled: a ring in order of arrival, a hand, and a mark on each entry that had a hit."""

from collections.abc import Sequence

from telcocdn.jit import lean
from telcocdn.simulation.areas.handlers import HIT, INSERT, REMOVE, handler
from telcocdn.simulation.areas.lru import drop
from telcocdn.simulation.areas.state import NEWER, Areas, allot, link_as_newest


@lean
def _victim(areas: Areas, area: int) -> int:
    entry: int = areas.books[area].hand or area + 1
    while entry == area + 1 or areas.marks[entry]:
        areas.marks[entry] = 0
        entry = areas.links[entry, NEWER]
    areas.books[area].hand = entry
    return entry


@lean
def _drop(areas: Areas, area: int, site: int, entry: int) -> None:
    if areas.books[area].hand == entry:
        areas.books[area].hand = areas.links[entry, NEWER]
    drop(areas, area, site, entry)


@handler
def handle(
    at: Sequence[Areas], event: int, area: int, site: int, subject: int, size: int, weight: float
) -> int:
    areas = at[0]
    if event == HIT:
        areas.marks[subject] = 1
    elif event == REMOVE:
        _drop(areas, area, site, subject)
    else:
        while areas.used[area] + size > areas.capacity[area]:
            _drop(areas, area, site, _victim(areas, area))
        if event == INSERT:
            entry = allot(areas, site, subject, size)
            link_as_newest(areas, area + 1, entry)
            areas.marks[entry] = 0
            areas.used[area] += size
    return 0
