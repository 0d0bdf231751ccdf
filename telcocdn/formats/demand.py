"""A scenario's `demand` block."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from telcocdn.errors import InputError, at
from telcocdn.formats.schema import Block, Fraction, Name, Rate, validate
from telcocdn.model.arrays import Floats
from telcocdn.model.catalog import Catalog
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Topology
from telcocdn.model.units import RATE
from telcocdn.workload.popularity import zipf_popularity

MAX_DEMANDS = 10**8


class _Row(Block):
    site: Name
    video: Name
    representation: Name
    rate: Rate


class _Listed(Block):
    rates: list[_Row]


class _Zipf(Block):
    generator: Literal["zipf"]
    viewers: float = Field(ge=0, le=10**9)
    alpha: float = Field(1.5, ge=0, le=20)
    q: float = Field(5, ge=0, le=10**9)
    similarity: Fraction = 0.5


def read_demand(data: object, topology: Topology, catalog: Catalog, seed: int) -> Floats:
    shape = len(topology.sites), len(catalog)
    if shape[0] * shape[1] > MAX_DEMANDS:
        raise InputError(
            f"demand: {shape[0]:,} sites × {shape[1]:,} representations are past the limit of "
            f"{MAX_DEMANDS:,}"
        )
    if isinstance(data, dict) and "generator" in data:
        zipf = validate(_Zipf, data, "demand")
        law = {"alpha": zipf.alpha, "q": zipf.q, "similarity": zipf.similarity}
        popularity, ladder = np.zeros(shape), catalog.in_ladder
        popularity[:, ladder] = zipf_popularity(shape[0], int(ladder.sum()), **law, seed=seed)
        if (heard := catalog.is_sound_track).any():
            firsts = np.unique(catalog.video, return_index=True)[1]
            by_video = np.add.reduceat(popularity, firsts, axis=1)
            popularity[:, heard] = by_video[:, catalog.video[heard]]
        return zipf.viewers * popularity * catalog.bitrate_bps
    demand = np.zeros(shape)
    for position, row in enumerate(validate(_Listed, data, "demand").rates):
        with at(f"demand.rates[{position}]"):
            rep = catalog.number(f"{row.video}/{row.representation}")
            demand[topology.site(row.site), rep] += row.rate
    return demand


def demand_document(scenario: Scenario) -> dict[str, Any]:
    rates = []
    for site, number in np.argwhere(scenario.demand_bps > 0).tolist():
        video, rep = scenario.catalog.entries[number]
        rates.append(
            {
                "site": scenario.topology.names[site],
                "video": video.name,
                "representation": rep.name,
                "rate": RATE.exact(scenario.demand_bps[site, number]),
            }
        )
    return {"rates": rates}
