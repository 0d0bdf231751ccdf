"""Sessions as a stream of segment requests in order of time, a batch at a time.

A viewer asks for a buffer's worth as it arrives and then for one segment in each segment's time.
All wait equally long between requests, so a plain queue keeps them in order.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Ints, Ints32, Records
from telcocdn.model.scenario import Scenario
from telcocdn.workload.sessions import Sessions, streaming_sessions

REQUEST = np.dtype(
    [
        ("time_s", "f8"),
        ("site", "i4"),
        ("representation", "i4"),
        ("position", "i4"),
        ("viewer", "i4"),  # a small number that no other viewer has at the time
        ("asked", "i4"),  # the session's requests before this one
        ("left", "i4"),  # and after it
    ]
)

_BATCH = 2**15
_HEAD, _WAITING, _ARRIVED, _FREED, _NUMBERED = range(5)


class _Audience(NamedTuple):
    queue: Records
    """A ring of each viewer's next request."""
    freed: Ints32
    """The numbers of viewers who have left."""
    counts: Ints
    burst: int
    segment_s: float


def streaming_requests(scenario: Scenario) -> Iterator[Records]:
    return expand(
        streaming_sessions(scenario), scenario.buffer_segments, scenario.catalog.segment_s
    )


def expand(blocks: Iterable[Sessions], burst: int, segment_s: float) -> Iterator[Records]:
    """Yield every request of sessions that come in order. No batch is empty."""
    queue, freed, counts = np.zeros(1, REQUEST), np.zeros(1, np.int32), np.zeros(5, np.int64)
    for block in blocks:
        if (needed := counts[_NUMBERED] + len(block.site)) > len(queue):
            queue, freed = np.resize(np.roll(queue, -counts[_HEAD]), 2 * needed), freed.copy()
            freed.resize(len(queue), refcheck=False)
            counts[_HEAD] = 0
        counts[_ARRIVED] = 0
        audience = _Audience(queue, freed, counts, burst, float(segment_s))
        yield from _batches(audience, block, -math.inf)
    audience = _Audience(queue, freed, counts, burst, float(segment_s))
    yield from _batches(audience, Sessions.join(), math.inf)


def _batches(audience: _Audience, block: Sessions, until_s: float) -> Iterator[Records]:
    block = Sessions._make(map(np.ascontiguousarray, block))
    room = _BATCH + min(audience.burst, int(block.segments.max(initial=0)))
    while count := _fill(audience, block, until_s, batch := np.empty(room, REQUEST)):
        yield batch[:count]


@compiled
def _fill(audience: _Audience, block: Sessions, until_s: float, batch: Records) -> int:
    """Write requests up to the block's last arrival, or to `until_s` if that is later."""
    queue, counts, written = audience.queue, audience.counts, 0
    while written < _BATCH:
        session = counts[_ARRIVED]
        arriving = session < len(block.site)
        due_s = block.start_s[session] if arriving else until_s
        if counts[_WAITING] and queue[counts[_HEAD]].time_s <= due_s:
            batch[written] = queue[counts[_HEAD]]
            counts[_HEAD] = counts[_HEAD] + 1 if counts[_HEAD] + 1 < len(queue) else 0
            counts[_WAITING] -= 1
            written += 1
        elif arriving:
            written = _arrive(audience, block, session, batch, written)
            counts[_ARRIVED] += 1
        else:
            break
        _follow_up(audience, batch, written - 1)
    return written


@lean
def _arrive(audience: _Audience, block: Sessions, session: int, batch: Records, at: int) -> int:
    counts = audience.counts
    if counts[_FREED]:
        counts[_FREED] -= 1
        viewer = audience.freed[counts[_FREED]]
    else:
        viewer = counts[_NUMBERED]
        counts[_NUMBERED] += 1
    burst: int = min(audience.burst, block.segments[session])
    for asked in range(burst):
        request = batch[at + asked]
        request.time_s, request.viewer = block.start_s[session], viewer
        request.site, request.representation = block.site[session], block.representation[session]
        request.position = block.first_segment[session] + asked
        request.asked, request.left = asked, block.segments[session] - asked - 1
    return at + burst


@lean
def _follow_up(audience: _Audience, batch: Records, at: int) -> None:
    queue, counts = audience.queue, audience.counts
    if not batch[at].left:
        audience.freed[counts[_FREED]] = batch[at].viewer
        counts[_FREED] += 1
        return
    tail = counts[_HEAD] + counts[_WAITING]
    tail -= len(queue) if tail >= len(queue) else 0
    queue[tail] = batch[at]
    queue[tail].time_s += audience.segment_s
    queue[tail].position += 1
    queue[tail].asked += 1
    queue[tail].left -= 1
    counts[_WAITING] += 1
