"""The access link of each session, which depends only on the seed and the session's id."""

from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Floats, Ints
from telcocdn.model.scenario import Scenario
from telcocdn.player.access import AccessLink
from telcocdn.workload.sessions import pick

_ACCESS_STREAM = 8


class SessionAccess(NamedTuple):
    """The access links of consecutive sessions. Without any, `kind` and `link` are -1."""

    kind: Ints
    """An index into `viewing.access`."""
    link: Ints
    """An index into `access_links`."""
    offset_s: Floats
    """The time in the link's trace at which the session starts."""


def access_links(scenario: Scenario) -> list[AccessLink]:
    return [link for kind in scenario.viewing.access for link in kind.links]


def session_access(scenario: Scenario, first_id: int, count: int) -> SessionAccess:
    if not (kinds := scenario.viewing.access):
        return SessionAccess(np.full(count, -1), np.full(count, -1), np.zeros(count))
    bits = np.random.PCG64([scenario.seed, _ACCESS_STREAM])
    chance = np.random.Generator(bits.advance(2 * first_id)).random((count, 2))
    weights = [kind.share / len(kind.links) for kind in kinds for _ in kind.links]
    link = pick(np.cumsum(weights), chance[:, 0])
    kind = np.repeat(np.arange(len(kinds)), [len(kind.links) for kind in kinds])[link]
    spans_s = [each.ends_s[-1] * kind.random_start for kind in kinds for each in kind.links]
    return SessionAccess(kind, link, chance[:, 1] * np.array(spans_s)[link])
