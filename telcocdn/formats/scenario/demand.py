"""The reader and writer of a scenario's `demand` block: listed, generated or from a table."""

from functools import cache
from typing import Any, Literal

import numpy as np
from pydantic import Field

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.io.schema import Block, Fraction, Name, Rate, validate
from telcocdn.formats.scenario.demand_table import read_demand_table
from telcocdn.model.arrays import Floats
from telcocdn.model.catalog import Catalog
from telcocdn.model.hetnet import Hetnet
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Topology
from telcocdn.model.units import RATE
from telcocdn.workload.networks import network_viewers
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
    sites: list[Name] | None = Field(default=None, min_length=1)


class _Networks(Block):
    generator: Literal["networks"]


def _with_sound(catalog: Catalog, of_ladders: Floats) -> Floats:
    """Expand values for ladder representations to the whole catalog, adding the audio tracks."""
    whole = np.zeros((len(of_ladders), len(catalog)))
    whole[:, catalog.in_ladder] = of_ladders
    if (heard := catalog.is_sound_track).any():
        firsts = np.unique(catalog.video, return_index=True)[1]
        whole[:, heard] = np.add.reduceat(whole, firsts, axis=1)[:, catalog.video[heard]]
    return whole


def _generated(
    data: dict[str, Any], topology: Topology, catalog: Catalog, hetnet: Hetnet, seed: int
) -> Floats:
    sites, rungs = len(topology.sites), int(catalog.in_ladder.sum())
    if data["generator"] == "networks":
        validate(_Networks, data, "demand")
        if not hetnet.networks:
            raise InputError("demand: the generator `networks` needs hetnet.networks; list some")
        return _with_sound(catalog, network_viewers(hetnet, sites, rungs, seed))
    if data["generator"] != "zipf":
        with at("demand.generator"):
            raise unknown("generator", str(data["generator"]), ["zipf", "networks"])
    zipf, viewers = validate(_Zipf, data, "demand"), np.zeros((sites, 1))
    with at("demand.sites"):
        viewers[[*map(topology.site, zipf.sites or topology.with_viewers)]] = zipf.viewers
    law = {"alpha": zipf.alpha, "q": zipf.q, "similarity": zipf.similarity}
    return viewers * _with_sound(catalog, zipf_popularity(sites, rungs, **law, seed=seed))


def no_demand(topology: Topology, catalog: Catalog) -> Floats:
    shape = len(topology.sites), len(catalog)
    if shape[0] * shape[1] > MAX_DEMANDS:
        raise InputError(
            f"demand: {shape[0]:,} sites × {shape[1]:,} representations are past the limit of "
            f"{MAX_DEMANDS:,}"
        )
    return np.zeros(shape)


def read_demand(
    data: object, topology: Topology, catalog: Catalog, hetnet: Hetnet, seed: int
) -> Floats:
    demand = no_demand(topology, catalog)
    if isinstance(data, dict) and "table" in data:
        each = {"generator": "zipf", "viewers": 1, "sites": topology.names[:-1]}
        popularity = cache(lambda: _generated(each, topology, catalog, hetnet, seed))
        return read_demand_table(data, topology, catalog, popularity)
    if isinstance(data, dict) and "generator" in data:
        return _generated(data, topology, catalog, hetnet, seed) * catalog.bitrate_bps
    if isinstance(data, dict) and data and "rates" not in data:
        with at("demand"):
            raise unknown("key", next(iter(data)), ["rates", "generator", "table", "trace", "from"])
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
