"""Sessions become requests in order of time."""

from collections import Counter

import numpy as np
import pytest

from telcocdn.simulation.requests import expand
from telcocdn.workload.sessions import Sessions


def random_blocks(seed, longest):
    rng = np.random.default_rng(seed)
    count = 400
    sessions = Sessions(
        np.sort(rng.integers(0, 4000, count)) / 8,  # Eighths add up exactly.
        *rng.integers(0, 5, (3, count)),
        rng.integers(1, longest, count),
    )
    cuts = [0, *sorted(rng.integers(0, count, 12)), count]
    return sessions, [sessions.select(slice(*cuts[at : at + 2])) for at in range(13)]


@pytest.mark.parametrize(("burst", "longest"), [(1, 30), (6, 30), (50, 30), (6, 900)])
def test_a_viewer_asks_for_a_buffer_at_once_and_then_keeps_pace(burst, longest):
    sessions, blocks = random_blocks(burst, longest)
    requests = np.concatenate(list(expand(blocks, burst, 2.0)))
    expected = Counter(
        (start + 2 * max(0, asked + 1 - burst), site, rep, first + asked, asked, count - asked - 1)
        for start, site, rep, first, count in zip(*(c.tolist() for c in sessions), strict=True)
        for asked in range(count)
    )
    columns = ["time_s", "site", "representation", "position", "asked", "left"]
    assert Counter(requests[columns].tolist()) == expected
    assert (np.diff(requests["time_s"]) >= 0).all()


def test_viewers_who_watch_at_once_have_different_numbers():
    watching = {}
    for batch in expand(random_blocks(1, 200)[1], 6, 1.0):
        for viewer, asked, left in batch[["viewer", "asked", "left"]].tolist():
            assert watching.pop(viewer, 0) == asked
            if left:
                watching[viewer] = asked + 1
    assert not watching


def test_no_sessions_make_no_batch():
    assert list(expand([Sessions.join()], 6, 1.0)) == []
