"""Scenario files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import Field

from telcocdn.errors import at
from telcocdn.formats.catalog import catalog_document, read_catalog
from telcocdn.formats.demand import demand_document, read_demand
from telcocdn.formats.documents import read_document
from telcocdn.formats.hetnet import hetnet_document, read_hetnet
from telcocdn.formats.incidents import incidents_document, read_incidents
from telcocdn.formats.overrides import apply_override
from telcocdn.formats.schema import Block, Fraction, Name, PositiveTime, check_version, validate
from telcocdn.formats.sources import SCENARIO_VERSION, inline_blocks, locate
from telcocdn.formats.tenants import read_tenants, tenants_document
from telcocdn.formats.topology import read_topology, topology_document
from telcocdn.formats.variation import read_variation, variation_document
from telcocdn.formats.viewing import (
    planning_document,
    read_planning,
    read_viewing,
    viewing_document,
)
from telcocdn.model.hetnet import Hetnet
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import TIME


class _Scenario(Block):
    version: int
    topology: Any
    catalog: Any
    demand: Any
    max_transcode_latency: PositiveTime = Scenario.max_transcode_latency_s
    max_link_utilization: Fraction = Field(Scenario.max_link_utilization, gt=0)
    max_cpu_utilization: Fraction = Scenario.max_cpu_utilization
    seed: int = Field(Scenario.seed, ge=0, lt=2**63)
    variation: Any = {}
    viewing: Any = {}
    planning: Any = {}
    faults: Any = []
    tenants: Any = []
    hetnet: Any = {}
    planners: dict[Name, dict[str, Any]] = Field(default_factory=dict)


def load_scenario(source: str | Path, *, overrides: Iterable[str] = ()) -> Scenario:
    """Read a YAML or JSON file or a built-in name. Each override is 'key.path=value'."""
    path = locate(str(source), Path())
    return resolve_scenario(read_document(path), source, path.parent, overrides)


def resolve_scenario(
    document: dict[str, Any], source: str | Path, folder: Path, overrides: Iterable[str]
) -> Scenario:
    """Build a scenario from the content of `source`, whose references start from `folder`."""
    document = self_contained(document, source, folder, overrides)
    with at(source):
        return read_scenario(document)


def self_contained(
    document: dict[str, Any], source: str | Path, folder: Path, overrides: Iterable[str]
) -> dict[str, Any]:
    """Return the document with its references followed and the overrides applied."""
    with at(source):
        check_version(document, "scenario", SCENARIO_VERSION)
        document = inline_blocks(document, folder)
    for override in overrides:
        with at(f"--set {override}"):
            document = inline_blocks(apply_override(document, override), Path())
    return document


def read_scenario(document: dict[str, Any]) -> Scenario:
    """Build a scenario from a document whose blocks name no other file."""
    check_version(document, "scenario", SCENARIO_VERSION)
    block = validate(_Scenario, document)
    catalog = read_catalog(block.catalog)
    topology = read_topology(block.topology, float(catalog.size_bytes.sum()))
    hetnet = read_hetnet(block.hetnet, topology)
    return Scenario(
        topology=topology,
        catalog=catalog,
        demand_bps=read_demand(block.demand, topology, catalog, hetnet, block.seed),
        max_transcode_latency_s=block.max_transcode_latency,
        max_link_utilization=block.max_link_utilization,
        max_cpu_utilization=block.max_cpu_utilization,
        seed=block.seed,
        variation=read_variation(block.variation, topology, catalog),
        viewing=read_viewing(block.viewing),
        planning=read_planning(block.planning),
        planners=block.planners,
        faults=read_incidents(block.faults, topology),
        tenants=read_tenants(block.tenants, catalog),
        hetnet=hetnet,
    )


def scenario_document(scenario: Scenario) -> dict[str, Any]:
    """Return the explicit form: no references, generators or defaults."""
    optional: dict[str, Any] = {}
    if scenario.tenants:
        optional["tenants"] = tenants_document(scenario.tenants, scenario.catalog)
    if scenario.hetnet != Hetnet():
        optional["hetnet"] = hetnet_document(scenario.hetnet, scenario.topology)
    return {
        "version": SCENARIO_VERSION,
        "topology": topology_document(scenario.topology),
        "catalog": catalog_document(scenario.catalog),
        "demand": demand_document(scenario),
        "max_transcode_latency": TIME.exact(scenario.max_transcode_latency_s),
        "max_link_utilization": scenario.max_link_utilization,
        "max_cpu_utilization": scenario.max_cpu_utilization,
        "seed": scenario.seed,
        "variation": variation_document(scenario.variation, scenario.topology, scenario.catalog),
        "viewing": viewing_document(scenario.viewing),
        "planning": planning_document(scenario.planning),
        "faults": incidents_document(scenario.faults, scenario.topology),
        **optional,
        "planners": {name: dict(options) for name, options in scenario.planners.items()},
    }
