"""The reader and writer of a scenario's `hetnet` block: virtual networks and their prices."""

from typing import Annotated, Any, Literal

import networkx as nx
from pydantic import BeforeValidator, Field

from telcocdn.errors import InputError, at
from telcocdn.formats.io.schema import Block, Fraction, Money, Name, check_unique, validate
from telcocdn.model.hetnet import Hetnet, Network, Price
from telcocdn.model.loads import SLACK
from telcocdn.model.topology import Topology

MAX_NETWORKS = 1000


class _Range(Block):
    least: Money
    most: Money


def _as_range(value: object) -> object:
    return value if isinstance(value, dict) else {"least": value, "most": value}


_Price = Annotated[_Range, BeforeValidator(_as_range)]


class _Network(Block):
    name: Name
    viewers: float = Field(gt=0, le=10**9)
    willingness: _Price = _Range(least=1, most=1)
    site: Name | None = None
    mobility: dict[Name, dict[Name, Fraction]] = {}


class _Hetnet(Block):
    networks: list[_Network] = Field(default=[], max_length=MAX_NETWORKS)
    alpha: float = Field(Hetnet.alpha, ge=0, le=20)
    popularity: Literal["uniform", "spatial"] = "uniform"
    placement_cost: _Price = _Range(least=0, most=0)
    site_costs: dict[Name, _Price] = {}
    minimum_gain: Money = Hetnet.minimum_gain


def _price(given: _Range) -> Price:
    if given.least > given.most:
        raise InputError(f"`least` is {given.least:g}, and must not be above `most`")
    return Price(given.least, given.most)


def _mobility(network: _Network, topology: Topology) -> dict[int, dict[int, float]]:
    if bool(network.site) == bool(network.mobility):
        raise InputError("give either `site`, where its users stay, or `mobility`")
    named = {network.site: {network.site: 1.0}} if network.site else network.mobility
    chain = {
        topology.site(here): {topology.site(there): p for there, p in row.items() if p}
        for here, row in named.items()
    }
    for here, row in chain.items():
        place = f"mobility.{topology.names[here]}"
        if abs(sum(row.values()) - 1) > SLACK:
            raise InputError(f"{place}: the chances add up to {sum(row.values()):g}, not to 1")
        for there in row.keys() - chain.keys():
            raise InputError(f"{place}: users move to {topology.names[there]}; give it a row too")
    moves = [(here, there) for here, row in chain.items() for there in row]
    if nx.number_attracting_components(nx.DiGraph(moves)) > 1:
        raise InputError(
            "mobility: where users end up depends on where they start; join the groups of sites, "
            "or make each a network"
        )
    return chain


def read_hetnet(data: object, topology: Topology) -> Hetnet:
    block, networks = validate(_Hetnet, data, "hetnet"), []
    with at("hetnet.networks"):
        check_unique("network", [network.name for network in block.networks])
    for position, each in enumerate(block.networks):
        with at(f"hetnet.networks[{position}]"):
            price = _price(each.willingness)
            networks.append(Network(each.name, each.viewers, price, _mobility(each, topology)))
    with at("hetnet.site_costs"):
        costs = {topology.site(name): _price(cost) for name, cost in block.site_costs.items()}
    with at("hetnet.placement_cost"):
        usual = _price(block.placement_cost)
    spatial = block.popularity == "spatial"
    return Hetnet(tuple(networks), block.alpha, spatial, usual, costs, block.minimum_gain)


def hetnet_document(hetnet: Hetnet, topology: Topology) -> dict[str, Any]:
    names = topology.names
    return {
        "networks": [
            {
                "name": network.name,
                "viewers": network.viewers,
                "willingness": network.willingness._asdict(),
                "mobility": {
                    names[here]: {names[there]: chance for there, chance in row.items()}
                    for here, row in network.mobility.items()
                },
            }
            for network in hetnet.networks
        ],
        "alpha": hetnet.alpha,
        "popularity": "spatial" if hetnet.spatial else "uniform",
        "placement_cost": hetnet.placement_cost._asdict(),
        "site_costs": {names[site]: cost._asdict() for site, cost in hetnet.site_costs.items()},
        "minimum_gain": hetnet.minimum_gain,
    }
