"""The reader and writer of `topology.background`: the network's traffic other than video."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from telcocdn.errors import InputError, at, caution
from telcocdn.formats.io.schema import Block, Fraction, Name, Rate, parse_fraction, validate
from telcocdn.formats.traffic_matrix import read_traffic_matrix
from telcocdn.model.topology import Background, Topology
from telcocdn.model.units import RATE

MAX_FLOWS = 250_000
FULL = 0.99
"""The utilization at which background traffic leaves a link no room for video."""

_PLACE = "topology.background"


class _Flow(Block):
    src: Name = Field(alias="from")
    to: Name
    rate: Rate


class _Background(Block):
    flows: list[_Flow] | None = Field(None, max_length=MAX_FLOWS)
    file: str | None = Field(None, alias="from")
    unit: str = ""
    columns: dict[str, str] = Field(default_factory=dict)
    scale: Annotated[float, Field(ge=0, le=1e12), BeforeValidator(parse_fraction)] | None = None
    utilization: Fraction | None = None


def long_form(data: object) -> Any:
    """Return the block that a file's name or a list of flows is short for."""
    if isinstance(data, str):
        return {"from": data}
    return {"flows": data} if isinstance(data, list) else data


def with_background(topology: Topology, data: object) -> Topology:
    """Return the topology with the traffic of a `background` block."""
    if data is None:
        return topology
    block = validate(_Background, long_form(data), _PLACE)
    with at(_PLACE):
        if (block.flows is None) == (block.file is None):
            raise InputError("give either `from`, with a file's name, or a list of `flows`")
        if block.scale is not None and block.utilization is not None:
            raise InputError("give either `scale` or `utilization`, and set the other to null")
        if block.file is None and (block.unit or block.columns):
            raise InputError("`unit` and `columns` describe a file; remove them")
        rates_bps = _read_rates(block, topology)
        factor = 1.0 if block.scale is None else block.scale
        if block.utilization is not None:
            used = _scaled(topology, rates_bps, 1).utilization()
            busiest = used[~topology.arcs.is_ingress].max(initial=0)
            if block.utilization and not busiest:
                raise InputError("utilization: no flow crosses a link between two sites; add one")
            factor = block.utilization and block.utilization / float(busiest)
        loaded = _scaled(topology, rates_bps, factor)
        _check_room(loaded)
    return loaded


def _read_rates(block: _Background, topology: Topology) -> dict[tuple[int, int], float]:
    rates_bps = defaultdict[tuple[int, int], float](float)

    def take(src: str, dst: str, rate_bps: float) -> None:
        pair = topology.node(src), topology.node(dst)
        # A matrix's diagonal is traffic that stays at its site.
        if not rate_bps or src == dst:
            return
        if pair[1] == topology.origin:
            raise InputError("ingress links carry traffic only inwards; end the flow at a site")
        rates_bps[pair] += rate_bps
        if len(rates_bps) > MAX_FLOWS:
            raise InputError(f"has more flows than the limit of {MAX_FLOWS:,}")

    for position, flow in enumerate(block.flows or ()):
        with at(f"flows[{position}]"):
            if flow.src == flow.to:
                raise InputError(f"goes from {flow.src!r} to itself; remove it")
            take(flow.src, flow.to, flow.rate)
    if block.file is not None:
        with at("unit"):
            RATE.scaled(1, block.unit or "bps")
        # Scaling to a utilization cancels the unit.
        unit = block.unit or "Mbps" * (block.utilization is not None)
        with at(path := Path(block.file)):
            read_traffic_matrix(path, dict.fromkeys(topology.names[:-1]), unit, block.columns, take)
        if not rates_bps:
            caution(f"{path}: has no traffic between two sites")
    return rates_bps


def _scaled(topology: Topology, rates_bps: dict[tuple[int, int], float], factor: float) -> Topology:
    flows = (Background(*pair, rate * factor) for pair, rate in rates_bps.items())
    return replace(topology, background=tuple(flow for flow in flows if flow.rate_bps))


def _check_room(topology: Topology) -> None:
    used, arcs, names = topology.utilization(), topology.arcs, topology.names
    if used[arc := used.argmax()] >= FULL - 1e-12:
        raise InputError(
            f"fills the link from {names[arcs.tail[arc]]} to {names[arcs.head[arc]]}, with "
            f"{RATE.rounded(topology.background_bps[arc])} of its "
            f"{RATE.rounded(arcs.capacity_bps[arc])}; keep it under {FULL:.0%} with a lower "
            "`scale` or `utilization`, or raise the link's capacity"
        )


def background_document(topology: Topology) -> list[dict[str, str]]:
    return [
        {"from": topology.names[src], "to": topology.names[dst], "rate": RATE.exact(rate_bps)}
        for src, dst, rate_bps in topology.background
    ]
