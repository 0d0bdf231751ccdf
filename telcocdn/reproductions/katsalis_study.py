"""The scenarios of section 5 of Katsalis et al., and a comparison of its three algorithms."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from telcocdn.formats.io.schema import validate
from telcocdn.formats.scenario.catalog import MAX_REPRESENTATIONS
from telcocdn.formats.scenario.loader import read_scenario, self_contained
from telcocdn.model.scenario import Scenario
from telcocdn.planners.hetnet import place_myopically
from telcocdn.planners.hetnet.greedy import place_greedily
from telcocdn.planners.hetnet.holistic import random_placement, settle
from telcocdn.planners.hetnet.problem import Problem, net_benefit

OBJECTS = 10**6
LITERAL = "literal greedy"
"""The greedy algorithm as the paper words it, which fills every domain even at a loss."""

_SIDE, _RADIUS = 300, 50
_DOMAINS_PER_ACCESS = 1.2
_TOP_RATE = 20


class Setting(NamedTuple):
    """The parameters of one experiment. The defaults are the base setting."""

    popularity: str = "uniform"
    storage_percent: float = 2
    domains: int = 12
    networks: int = 30
    alpha: float = 0.5


class _Count(BaseModel):
    videos: int = Field(ge=1, le=MAX_REPRESENTATIONS)


class _Sizing(BaseModel):
    """The fields from which the rest of the scenario is generated."""

    seed: int = Field(ge=0)
    catalog: _Count
    hetnet: dict[str, Any]


def _topology(setting: Setting, access: int, rng: np.random.Generator) -> dict[str, Any]:
    """Transit domains form a random tree below the origin, and access domains hang from it."""
    transit = setting.domains - access
    names = [*(f"transit{n}" for n in range(transit)), *(f"access{n}" for n in range(access))]
    return {
        "storage": f"{setting.storage_percent}%",
        "cores": 0,
        "link_capacity": "1000 Tbps",
        "link_delay": "1 ms",
        "sites": [{"name": name} for name in names],
        "links": [
            {"a": names[rng.integers(min(number, transit))], "b": names[number]}
            for number in range(1, len(names))
        ],
        "ingress": [{"site": names[0], "capacity": "1000 Tbps", "delay": "1 ms"}],
    }


def _homes(networks: int, access: int, rng: np.random.Generator) -> list[int]:
    """Drop each network at random until a domain covers it, and give it one of those that do."""
    centres, homes = rng.uniform(0, _SIDE, (access, 2)), list[int]()
    while len(homes) < networks:
        covering = np.linalg.norm(centres - rng.uniform(0, _SIDE, 2), axis=1) <= _RADIUS
        if covering.any():
            homes.append(int(rng.choice(np.flatnonzero(covering))))
    return homes


def paper_scenario(setting: Setting, overrides: Sequence[str] = ()) -> Scenario:
    ladder, price = [{"name": "object", "bitrate": "8 kbps"}], {"least": 0, "most": 10}
    lengths = {"videos": OBJECTS, "duration": "1 s", "segment": "1 s"}
    document: dict[str, Any] = {
        "version": 1,
        "seed": 1,
        "catalog": {"generator": "uniform", **lengths, "representations": ladder},
        "hetnet": {
            "popularity": setting.popularity,
            "alpha": setting.alpha,
            "placement_cost": price,
        },
        "demand": {"generator": "networks"},
    }
    document = self_contained(document, "katsalis", Path(), overrides)
    given = validate(_Sizing, document)
    rng = np.random.default_rng([given.seed, setting.domains])
    access = round(setting.domains / _DOMAINS_PER_ACCESS)
    topology, ranks = _topology(setting, access, rng), np.arange(1.0, given.catalog.videos + 1)
    viewers = _TOP_RATE * float(np.sum(ranks**-setting.alpha))
    networks = [
        {"name": f"vnet{number}", "viewers": viewers, "willingness": price, "site": f"access{home}"}
        for number, home in enumerate(_homes(setting.networks, access, rng))
    ]
    hetnet = {**given.hetnet, "networks": networks}
    return read_scenario(document | {"topology": topology, "hetnet": hetnet})


def compare(scenario: Scenario, starts: Sequence[int]) -> list[dict[str, Any]]:
    """Return a row for each greedy, one for `myopic`, and one for `holistic` from each start."""
    problem, rows = Problem.of(scenario), []
    greedy = place_greedily(problem)
    has_room = problem.room(greedy)[0].max() >= problem.size_bytes.min()
    for planner, stored in [
        ("greedy", greedy),
        (LITERAL, place_greedily(problem, until_full=True) if has_room else greedy),
        ("myopic", place_myopically(scenario.topology, problem)),
    ]:
        effort = dict.fromkeys(["iterations", "fetches"], int(stored.sum()))
        rows.append({"planner": planner, "net_benefit": net_benefit(problem, stored), **effort})
    for start in starts:
        effort = settle(problem, stored := random_placement(problem, start))._asdict()
        benefit = net_benefit(problem, stored)
        rows.append({"planner": "holistic", "start": start, "net_benefit": benefit, **effort})
    return rows
