"""Loading of whole scenario files, and conversion of a scenario back to a document."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import Field

from telcocdn.errors import InputError, at, caution
from telcocdn.formats.io.documents import read_document
from telcocdn.formats.io.schema import Block, Fraction, Name, PositiveTime, check_version, validate
from telcocdn.formats.networks import is_network
from telcocdn.formats.scenario.catalog import catalog_document, read_catalog
from telcocdn.formats.scenario.channels import channels_document, read_channels
from telcocdn.formats.scenario.demand import demand_document, no_demand, read_demand
from telcocdn.formats.scenario.faults import faults_document, read_faults
from telcocdn.formats.scenario.hetnet import hetnet_document, read_hetnet
from telcocdn.formats.scenario.lookup import locate, locate_network
from telcocdn.formats.scenario.references import SCENARIO_VERSION, followed, read_topology_document
from telcocdn.formats.scenario.tenants import read_tenants, tenants_document
from telcocdn.formats.scenario.topology import read_topology, topology_document
from telcocdn.formats.scenario.trace import read_trace
from telcocdn.formats.scenario.variation import read_variation, variation_document
from telcocdn.formats.scenario.viewing import (
    planning_document,
    read_planning,
    read_viewing,
    viewing_document,
)
from telcocdn.model.catalog import Catalog
from telcocdn.model.hetnet import Hetnet
from telcocdn.model.scenario import Scenario
from telcocdn.model.topology import Topology
from telcocdn.model.trace import Trace
from telcocdn.model.units import LONG_TIME, TIME
from telcocdn.model.variation import Variation
from telcocdn.workload.forecast import past_viewers

Traces = dict[object, tuple[Catalog, Trace]]
"""A cache of the last trace read, for reuse by scenarios that differ only in other settings."""


class _Scenario(Block):
    version: int
    topology: Any
    catalog: Any = None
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
    channels: Any = []
    hetnet: Any = {}
    planners: dict[Name, dict[str, Any]] = Field(default_factory=dict)


def load_scenario(source: str | Path, *, overrides: Iterable[str] = ()) -> Scenario:
    """Read a YAML or JSON file or a built-in name. Each override is 'key.path=value'."""
    path = locate(str(source), Path())
    return resolve_scenario(read_document(path), source, path.parent, overrides)


def load_topology(source: str, overrides: Iterable[str] = ()) -> Topology:
    """Read a network, a scenario's topology, or a file that holds only that block."""
    path = locate_network(source, Path())
    document = {} if is_network(path, {}) else read_topology_document(path)
    if "topology" in document and document.keys() & {"demand", "channels"}:
        return resolve_scenario(document, source, path.parent, overrides).topology
    block = followed({"topology": source}, "", Path(), overrides)["topology"]
    with at(source):
        if read_topology(block, 0) != (topology := read_topology(block, 1e9)):
            raise InputError("storage is a share of a catalog, and there is none; give it a size")
    return topology


def load_catalog(path: Path) -> Catalog:
    block = followed({"catalog": path.name}, path.parent, path.parent, ())["catalog"]
    with at(path):
        return read_catalog(block)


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
    return followed(document, source, folder, overrides)


def read_scenario(document: dict[str, Any], traces: Traces | None = None) -> Scenario:
    """Build a scenario from a document that has been through `self_contained`."""
    check_version(document, "scenario", SCENARIO_VERSION)
    if document.get("channels"):
        document = {"demand": {"rates": []}} | document
    block = validate(_Scenario, document)
    catalog, trace = _content(block, {} if traces is None else traces)
    topology = read_topology(block.topology, float(catalog.size_bytes.sum()))
    hetnet = read_hetnet(block.hetnet, topology)
    scenario = Scenario(
        topology=topology,
        catalog=catalog,
        demand_bps=no_demand(topology, catalog)
        if trace
        else read_demand(block.demand, topology, catalog, hetnet, block.seed),
        max_transcode_latency_s=block.max_transcode_latency,
        max_link_utilization=block.max_link_utilization,
        max_cpu_utilization=block.max_cpu_utilization,
        seed=block.seed,
        variation=read_variation(block.variation, topology, catalog),
        viewing=read_viewing(block.viewing),
        planning=read_planning(block.planning),
        planners=block.planners,
        faults=read_faults(block.faults, topology),
        tenants=read_tenants(block.tenants, catalog),
        hetnet=hetnet,
    )
    channels = read_channels(block.channels, topology, catalog, scenario.tenants)
    scenario = replace(scenario, channels=channels)
    return _replaying(scenario, trace, block.viewing) if trace else scenario


def _content(block: _Scenario, traces: Traces) -> tuple[Catalog, Trace | None]:
    derived = block.catalog is None or block.catalog == {"generator": "trace"}
    if not (isinstance(block.demand, dict) and "trace" in block.demand):
        if derived:
            raise InputError("catalog: missing; add it, as only a demand.trace can stand in for it")
        return read_catalog(block.catalog), None
    given, topology = (
        None if derived else read_catalog(block.catalog),
        read_topology(block.topology, 0),
    )
    if (key := (repr(block.demand), topology.names, topology.with_viewers, given)) not in traces:
        traces.clear()
    traces[key] = found = traces.get(key) or read_trace(block.demand, topology, given)
    return found


def _replaying(scenario: Scenario, trace: Trace, given: dict[str, Any]) -> Scenario:
    """Attach a trace to a scenario, whose demand becomes the trace's mean.

    The run lasts until the trace ends, unless `viewing.duration` is set.
    """
    if scenario.variation != Variation():
        raise InputError("variation: a trace varies by itself; remove this block")
    start_s, whole = scenario.viewing.start_s, LONG_TIME.rounded(trace.end_s)
    if start_s >= trace.end_s:
        raise InputError(f"viewing.start: the trace ends after {whole}")
    # The access links are read already, and their files may be many.
    timed = {"duration": TIME.exact(trace.end_s - start_s)} | given | {"access": None}
    viewing = replace(read_viewing(timed), access=scenario.viewing.access)
    if any(map(len, trace.between(viewing.end_s, trace.end_s))):
        caution(f"viewing.duration ends the run at {LONG_TIME.rounded(viewing.end_s)} of {whole}")
    scenario = replace(scenario, viewing=viewing, trace=trace)
    viewers = past_viewers(scenario, start_s, viewing.end_s)
    return replace(scenario, demand_bps=viewers * scenario.catalog.bitrate_bps)


def scenario_document(scenario: Scenario) -> dict[str, Any]:
    """Return a scenario in explicit form, without references, generators or omitted defaults.

    A trace is replaced by its mean demand.
    """
    optional: dict[str, Any] = {}
    if scenario.tenants:
        optional["tenants"] = tenants_document(scenario.tenants, scenario.catalog)
    if scenario.channels:
        optional["channels"] = channels_document(scenario.channels, scenario.topology)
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
        "faults": faults_document(scenario.faults, scenario.topology),
        **optional,
        "planners": {name: dict(options) for name, options in scenario.planners.items()},
    }
