"""The schema and reader of plan files."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.io.schema import (
    Block,
    Name,
    PositiveTime,
    Size,
    all_of,
    check_unique,
    check_version,
    normal_text,
    validate,
)
from telcocdn.model.channels import Tree
from telcocdn.model.delivery import ORIGIN
from telcocdn.model.loads import SLACK
from telcocdn.model.plan import NOWHERE, Plan, Pool, Prices, Way, Ways, WeightedPath
from telcocdn.model.scenario import Scenario
from telcocdn.model.validation import find_violations, route_violations, tree_violations
from telcocdn.plugins import load_plugin

PLAN_VERSION = 1


def _distinct_keys(mapping: object) -> object:
    """Refuse keys that become one when trimmed, as the last would silently win."""
    if isinstance(mapping, dict):
        check_unique("key", [normal_text(str(key)) for key in mapping])
    return mapping


_Key = Annotated[str, AfterValidator(normal_text)]
_DISTINCT = BeforeValidator(_distinct_keys)


class _Extensible(Block):
    """A part of a plan file that ignores unknown keys, so that planners can add their own."""

    model_config = ConfigDict(extra="ignore")


class WayEntry(Block):
    """One way in a plan file: its source, its transcoding site if any, and its share of demand."""

    source: Name = Field(alias="from")
    transcode_at: Name | None = None
    share: float = Field(ge=0)


class _Bulk(Block):
    source: Name = Field(alias="from")
    transcode_at: Name | None = None
    representations: list[_Key]


class _PriceList(Block):
    """One site's prices, in bytes from the origin: for a byte by sender, and for a core-second."""

    byte_from: dict[Name, Annotated[float, Field(ge=0, le=1e12, strict=True)]]
    core_second: float | None = Field(default=None, ge=0)
    """None if the site transcodes nothing."""


class _Pool(Block):
    front: float = Field(default=0, ge=0, lt=1)
    transcoding: bool = True


class _Site(_Extensible):
    stored: list[_Key] = Field(default_factory=list)
    on_demand: list[_Key] = Field(default_factory=list)
    bulk: list[_Bulk] = Field(default_factory=list)
    serve: Annotated[dict[_Key, list[WayEntry]], _DISTINCT] = Field(default_factory=dict)
    lru: Size = 0
    parent: Name | None = None
    prices: _PriceList | None = None


class _Path(_Extensible):
    via: list[Name]
    share: float


class _Route(_Extensible):
    src: Name
    dst: Name
    paths: list[_Path]


class _Member(_Extensible):
    source: Name = Field(alias="from")
    room: Size = 0


class _Metrics(_Extensible):
    interdomain_bps: float | None = None
    mlu: float | None = None


class _Plan(_Extensible):
    planner: str = ""
    sites: Annotated[dict[Name, _Site], _DISTINCT]
    routes: list[_Route]
    cooperative: bool = False
    holding_time: PositiveTime | None = None
    eviction: Name = Plan.eviction
    half_life: PositiveTime = Plan.half_life_s
    pool: _Pool | None = None
    channels: Annotated[dict[Name, Annotated[dict[Name, _Member], _DISTINCT]], _DISTINCT] = {}
    metrics: _Metrics = _Metrics()
    figures: dict[str, float] = Field(default_factory=dict)


def check_plan_alone(document: dict[str, Any]) -> _Plan:
    """Run the checks on a plan that do not need its scenario."""
    check_version(document, "plan", PLAN_VERSION)
    plan = validate(_Plan, document)
    with at("eviction"):
        load_plugin("eviction", plan.eviction)
    with at("routes"):
        check_unique("route", [f"{route.src} to {route.dst}" for route in plan.routes])
    stored = {name: set(site.stored) for name, site in plan.sites.items()}
    faults = []
    for name, site in plan.sites.items():
        faults += [
            f"site {name}, {key}: is under on_demand, and must be under stored too"
            for key in site.on_demand
            if key not in stored[name]
        ]
        for key, ways in site.serve.items():
            if abs(sum(way.share for way in ways) - 1) > SLACK:
                faults.append(f"site {name}, {key}: shares must add up to 1")
            faults += [
                f"site {name}, {key}: {way.source} does not store {key}"
                for way in ways
                if way.source != ORIGIN
                and not way.transcode_at
                and key not in stored.get(way.source, ())
            ]
    for route in plan.routes:
        faults += route_violations(route.src, route.dst, [(p.via, p.share) for p in route.paths])
    for name, members in plan.channels.items():
        parents = {site: member.source for site, member in members.items()}
        faults += tree_violations(name, parents, {site for site in members if members[site].room})
    if faults:
        raise all_of(faults)
    return plan


def read_plan(document: dict[str, Any], scenario: Scenario) -> Plan:
    """Build a plan, and refuse it if it breaks a rule of the scenario."""
    block = check_plan_alone(document)
    topology, catalog = scenario.topology, scenario.catalog
    stored, on_demand = np.zeros((2, *scenario.demand_bps.shape), dtype=bool)
    ways: list[Way] = []
    bulks, lru_bytes, routes, parents = [], {}, {}, {}

    def nodes(way: WayEntry | _Bulk) -> tuple[int, int]:
        worker = topology.site(way.transcode_at) if way.transcode_at else NOWHERE
        return topology.node(way.source), worker

    for name, entry in block.sites.items():
        with at(f"sites.{name}"):
            site = topology.site(name)
            stored[site, [catalog.number(key) for key in entry.stored]] = True
            on_demand[site, [catalog.number(key) for key in entry.on_demand]] = True
            if entry.lru:
                lru_bytes[site] = entry.lru
            if entry.parent:
                parents[site] = topology.site(entry.parent)
            for key, entries in entry.serve.items():
                ways += (Way(site, catalog.number(key), *nodes(way), way.share) for way in entries)
            for bulk in entry.bulk:
                reps = np.array([catalog.number(key) for key in bulk.representations], dtype=int)
                bulks.append(Ways(*np.broadcast_arrays(site, reps, *nodes(bulk), 1.0)))
    for position, route in enumerate(block.routes):
        with at(f"routes[{position}]"):
            routes[topology.node(route.src), topology.site(route.dst)] = tuple(
                WeightedPath(tuple(map(topology.node, path.via)), path.share)
                for path in route.paths
            )
    joined = Ways.join([Ways.of(ways), *bulks])
    plan = Plan(stored, joined, routes, lru_bytes, block.cooperative, block.planner, on_demand)
    plan = replace(plan, parents=parents, figures=block.figures, holding_s=block.holding_time)
    plan = replace(
        plan,
        eviction=block.eviction,
        half_life_s=block.half_life,
        pool=Pool(**block.pool.model_dump()) if block.pool else None,
        prices=_read_prices(block, scenario),
        channels=_read_trees(block, scenario),
    )
    if faults := find_violations(scenario, plan):
        raise all_of(faults)
    return plan


def _read_trees(block: _Plan, scenario: Scenario) -> dict[str, Tree]:
    topology, known, trees = scenario.topology, [each.name for each in scenario.channels], {}
    for name, members in block.channels.items():
        with at(f"channels.{name}"):
            if name not in known:
                raise unknown("channel", name, known)
            by_site = {topology.site(site): member for site, member in members.items()}
            trees[name] = Tree(
                {site: topology.node(member.source) for site, member in by_site.items()},
                {site: member.room for site, member in by_site.items() if member.room},
            )
    return trees


def _read_prices(block: _Plan, scenario: Scenario) -> Prices | None:
    """A sender that a site has no price for, such as a site added since, costs as the origin."""
    topology = scenario.topology
    lists = {name: site.prices for name, site in block.sites.items() if site.prices}
    if not lists:
        return None
    link, core = 1 - np.eye(topology.origin + 1, topology.origin), np.full(topology.origin, np.inf)
    for name, prices in lists.items():
        with at(f"sites.{name}.prices"):
            site = topology.site(name)
            if not prices.byte_from.get(ORIGIN):
                raise InputError(f"byte_from: give {ORIGIN!r} a price above zero")
            for sender, price in prices.byte_from.items():
                link[topology.node(sender), site] = price * (sender != name)
            core[site] = np.inf if prices.core_second is None else prices.core_second
    return Prices(link, core)


def read_holdings(document: dict[str, Any], scenario: Scenario) -> tuple[Plan, int]:
    """Return what a plan for an earlier scenario stores, and how many copies no longer apply."""
    block, sites = check_plan_alone(document), scenario.topology.names[:-1]
    stored, on_demand = np.zeros((2, *scenario.demand_bps.shape), dtype=bool)
    known, gone = set(scenario.catalog.keys), 0
    for name, entry in block.sites.items():
        kept = known.intersection(entry.stored if name in sites else ())
        gone += len(set(entry.stored) - kept)
        for marks, keys in (stored, kept), (on_demand, kept.intersection(entry.on_demand)):
            for key in keys:
                marks[scenario.topology.site(name), scenario.catalog.number(key)] = True
    return Plan(stored, on_demand=on_demand), gone


def stated_metrics(document: dict[str, Any]) -> dict[str, float]:
    """Return the figures that a plan claims for itself, named as in `Loads`."""
    return validate(_Metrics, document.get("metrics", {}), "metrics").model_dump(exclude_none=True)
