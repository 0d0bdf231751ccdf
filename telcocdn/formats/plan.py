"""Plan files."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from telcocdn.errors import at
from telcocdn.formats.schema import (
    Block,
    Name,
    Size,
    all_of,
    check_unique,
    check_version,
    normal_text,
    validate,
)
from telcocdn.model.delivery import ORIGIN
from telcocdn.model.faults import find_faults, route_faults
from telcocdn.model.loads import SLACK, compute_loads
from telcocdn.model.plan import NOWHERE, Plan, Way, Ways, WeightedPath
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import SIZE

PLAN_VERSION = 1


def _distinct_keys(mapping: object) -> object:
    """Refuse keys that become one when trimmed, as the last would silently win."""
    if isinstance(mapping, dict):
        check_unique("key", [normal_text(str(key)) for key in mapping])
    return mapping


_Key = Annotated[str, AfterValidator(normal_text)]
_DISTINCT = BeforeValidator(_distinct_keys)


class _Extensible(Block):
    """Planners may add fields of their own here."""

    model_config = ConfigDict(extra="ignore")


class WayEntry(Block):
    source: Name = Field(alias="from")
    transcode_at: Name | None = None
    share: float = Field(ge=0)


class _Site(_Extensible):
    stored: list[_Key] = Field(default_factory=list)
    serve: Annotated[dict[_Key, list[WayEntry]], _DISTINCT] = Field(default_factory=dict)
    lru: Size = 0


class _Path(_Extensible):
    via: list[Name]
    share: float


class _Route(_Extensible):
    src: Name
    dst: Name
    paths: list[_Path]


class _Metrics(_Extensible):
    interdomain_bps: float | None = None
    mlu: float | None = None


class _Plan(_Extensible):
    planner: str = ""
    sites: Annotated[dict[Name, _Site], _DISTINCT]
    routes: list[_Route]
    cooperative: bool = False
    metrics: _Metrics = _Metrics()


def check_plan_alone(document: dict[str, Any]) -> _Plan:
    """Check what can be told of a plan without its scenario."""
    check_version(document, "plan", PLAN_VERSION)
    plan = validate(_Plan, document)
    with at("routes"):
        check_unique("route", [f"{route.src} to {route.dst}" for route in plan.routes])
    stored = {name: set(site.stored) for name, site in plan.sites.items()}
    faults = []
    for name, site in plan.sites.items():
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
        faults += route_faults(route.src, route.dst, [(p.via, p.share) for p in route.paths])
    if faults:
        raise all_of(faults)
    return plan


def read_plan(document: dict[str, Any], scenario: Scenario) -> Plan:
    """Build a plan, and refuse it if it breaks a rule of the scenario."""
    block = check_plan_alone(document)
    topology, catalog = scenario.topology, scenario.catalog
    stored = np.zeros(scenario.demand_bps.shape, dtype=bool)
    ways, lru_bytes, routes = [], {}, {}
    for name, entry in block.sites.items():
        with at(f"sites.{name}"):
            site = topology.site(name)
            stored[site, [catalog.number(key) for key in entry.stored]] = True
            if entry.lru:
                lru_bytes[site] = entry.lru
            for key, entries in entry.serve.items():
                for way in entries:
                    worker = topology.site(way.transcode_at) if way.transcode_at else NOWHERE
                    source = topology.node(way.source)
                    ways.append(Way(site, catalog.number(key), source, worker, way.share))
    for position, route in enumerate(block.routes):
        with at(f"routes[{position}]"):
            routes[topology.node(route.src), topology.site(route.dst)] = tuple(
                WeightedPath(tuple(map(topology.node, path.via)), path.share)
                for path in route.paths
            )
    plan = Plan(stored, Ways.of(ways), routes, lru_bytes, block.cooperative, block.planner)
    if faults := find_faults(scenario, plan):
        raise all_of(faults)
    return plan


def stated_metrics(document: dict[str, Any]) -> dict[str, float]:
    """Return the figures that a plan claims for itself, named as in `Loads`."""
    return validate(_Metrics, document.get("metrics", {}), "metrics").model_dump(exclude_none=True)


def site_entry(scenario: Scenario, plan: Plan, site: int) -> dict[str, Any]:
    names, keys = scenario.topology.names, scenario.catalog.keys
    serve: dict[str, list[dict[str, Any]]] = {}
    for way in plan.ways.at_site(site):
        worker = {} if way.transcode_at == NOWHERE else {"transcode_at": names[way.transcode_at]}
        listed = {"from": names[way.source], **worker, "share": way.share}
        serve.setdefault(keys[way.representation], []).append(listed)
    stored = [keys[rep] for rep in np.flatnonzero(plan.stored[site])]
    lru = {"lru": SIZE.exact(plan.lru_bytes[site])} if plan.lru_bytes.get(site) else {}
    return {"stored": stored, "serve": serve, **lru}


def plan_document(scenario: Scenario, plan: Plan) -> dict[str, Any]:
    names, loads = scenario.topology.names, compute_loads(scenario, plan)
    return {
        "version": PLAN_VERSION,
        "planner": plan.planner,
        "cooperative": plan.cooperative,
        "sites": {name: site_entry(scenario, plan, site) for site, name in enumerate(names[:-1])},
        "routes": [
            {
                "src": names[src],
                "dst": names[dst],
                "paths": [{"via": [names[n] for n in via], "share": share} for via, share in paths],
            }
            for (src, dst), paths in sorted(plan.routes.items())
        ],
        "metrics": {
            "interdomain_bps": loads.interdomain_bps,
            "mlu": loads.mlu,
            "bps_by_source": loads.bps_by_source,
            "overloaded": [
                {"from": names[tail], "to": names[head], "utilization": utilization}
                for (tail, head), utilization in loads.overloaded.items()
            ],
        },
    }
