"""Which access link each session gets."""

from dataclasses import replace

import numpy as np
import pytest

from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.scenario import AccessClass, Viewing
from telcocdn.player.access import AccessLink
from telcocdn.workload.access import access_links, session_access
from tests.support.scenarios import triangle

LINKS = [AccessLink((length_s,), (1e6,), (0,)) for length_s in (1, 2, 10, 100)]
CLASSES = (
    AccessClass("fibre", 0.6, (LINKS[0],)),
    AccessClass("unused", 0, (LINKS[1],)),
    AccessClass("mobile", 0.4, (LINKS[2], LINKS[3]), random_start=True),
)


@pytest.fixture
def scenario():
    return replace(read_scenario(triangle()), viewing=Viewing(access=CLASSES))


def test_classes_have_their_shares_and_random_starts_cover_each_trace(scenario):
    kind, link, offset_s = session_access(scenario, 0, 40_000)
    assert access_links(scenario) == LINKS
    assert np.bincount(link) / 40_000 == pytest.approx([0.6, 0, 0.2, 0.2], rel=0.04)
    assert (kind == np.array([0, 1, 2, 2])[link]).all()
    assert not offset_s[kind == 0].any()
    for number, length_s in [(2, 10), (3, 100)]:
        quartiles = np.quantile(offset_s[link == number] / length_s, [0, 0.25, 0.5, 0.75, 1])
        assert quartiles == pytest.approx([0, 0.25, 0.5, 0.75, 1], abs=0.02)


def test_a_link_depends_on_the_seed_and_the_id_alone(scenario):
    whole = np.array(session_access(scenario, 0, 100))
    assert (np.array(session_access(scenario, 37, 20)) == whole[:, 37:57]).all()
    assert (np.array(session_access(replace(scenario, seed=2), 0, 100)) != whole).any()


def test_without_classes_no_session_has_a_link():
    found = session_access(read_scenario(triangle()), 5, 2)
    assert np.array(found).tolist() == [[-1, -1], [-1, -1], [0, 0]]
