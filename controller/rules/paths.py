"""What both rule compilers do with a route: drop its dead paths, and weigh and label the rest.

Switches in a row hash a connection alike, so a second select group would not split what the first
sent it. Traffic is therefore split once, at its first switch, over whole paths, and a VLAN label
carries the choice.
"""

import zlib
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from controller.rules.tables import Table
from telcocdn.model.plan import WeightedPath
from telcocdn.model.topology import Ends
from telcocdn.model.weights import COARSE_SLOTS, FINE_SLOTS, whole_slots


class Split(NamedTuple):
    """A select group, and what it stands for."""

    src: int
    dst: int
    group_id: int
    paths: tuple[WeightedPath, ...]
    buckets: list[tuple[int, int]]
    """For each bucket, the index of its path and its weight."""


class Rules(NamedTuple):
    """The compiler's output: each switch's table, and the select groups among them."""

    tables: dict[int, Table]
    """By node."""
    splits: list[Split]
    steered: frozenset[tuple[int, int]] = frozenset()
    """In an overlay, the sender and receiver of each route that has rules."""


def usable_paths(
    planned: Iterable[WeightedPath], links: Collection[Ends], away: Collection[int], most: int
) -> tuple[WeightedPath, ...]:
    """Return at most `most` paths that keep to these links and pass through no node that is away.

    They take the shares of the others.
    """
    paths = [
        path
        for path in planned
        if path.share and all((min(hop), max(hop)) in links for hop in pairwise(path.via))
        if not any(node in away for node in path.via[1:-1])
    ]
    if len(paths) > most:
        paths = sorted(paths, key=lambda path: -path.share)[:most]
    total = sum(path.share for path in paths)
    return tuple(WeightedPath(via, share / total) for via, share in paths)


def bucket_weights(shares: Sequence[float]) -> list[tuple[int, int]]:
    """Return a path's index and a weight for each bucket. A negligible path gets no bucket."""
    buckets = [(path, count) for path, count in enumerate(whole_slots(shares, FINE_SLOTS)) if count]
    step = FINE_SLOTS // COARSE_SLOTS
    if all(count % step == 0 for _, count in buckets):
        return [(path, count // step) for path, count in buckets]
    if min(count for _, count in buckets) > 1:
        # A bucket of one slot makes the switch use all 64.
        path, count = buckets[0]
        buckets[:1] = [(path, count - 1), (path, 1)]
    return buckets


def stable_choice(name: object, among: range, taken: Collection[int | None]) -> int:
    """Derive a free label or id from a name, so that it stays the same from plan to plan."""
    index = zlib.crc32(repr(name).encode())
    while among[index % len(among)] in taken:
        index += 1
    return among[index % len(among)]
