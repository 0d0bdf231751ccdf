"""Everything that a planner is told."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from telcocdn.model.arrays import Floats
from telcocdn.model.catalog import Catalog
from telcocdn.model.topology import Topology


@dataclass(frozen=True)
class Viewing:
    """How demand turns into viewers."""

    duration_s: float = 30.0
    """Viewers arrive for this long."""
    watch_s: float = 10.0
    buffer_s: float = 6.0
    abr: str = "fixed"


@dataclass(frozen=True, eq=False)
class Scenario:
    topology: Topology
    catalog: Catalog
    demand_bps: Floats
    """Indexed by site and representation."""
    max_transcode_latency_s: float = 5.0
    max_link_utilization: float = 1.0
    max_cpu_utilization: float = 1.0
    seed: int = 1
    viewing: Viewing = field(default_factory=Viewing)
    planners: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Options by planner name."""
