"""The experiments of Claeys et al., which vary one parameter at a time from a base setting."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from telcocdn.formats.results import Run
from telcocdn.report.estimate import Estimate
from telcocdn.sweeps.grid import Axis, Point, make_grid

CORE = "DE", "FR", "UK", "AT", "IT", "NL", "CZ", "HU", "SE", "CH"
LEASES, TENANTS = (5, 10, 20), (1, 2, 3, 4, 5)
SWEEPS = {
    "ingress_weight": (0.5, 0.75, 0.9),
    "period_h": (6, 12, 24),
    "edge_percent": (1, 5, 10, 20, 50),
}
VARIED = (
    "tenants.lease",
    "tenants.count",
    "planning.demand",
    "planning.period",
    "planners.tenant-ilp.ingress_weight",
    "topology.storage",
)


class Setting(NamedTuple):
    """The parameters of one experiment. The defaults are the paper's preferred values."""

    planner: str = "tenant-ilp"
    demand: str = "weekly"
    lease_percent: float = 5
    tenants: float = 2
    ingress_weight: float = 0.5
    period_h: float = 24
    edge_percent: float = 10
    """An edge site's storage, as a percentage of a core site's, which is the sum of the leases."""

    def points(self, source: str, overrides: Sequence[str], seeds: Sequence[int]) -> list[Point]:
        lease, edge = f"{self.lease_percent}%", self.lease_percent * self.edge_percent / 100
        period, weight = f"{self.period_h} h", self.ingress_weight
        values = lease, self.tenants, self.demand, period, weight, f"{edge:g}%"
        axes = [Axis(key, [str(value)]) for key, value in zip(VARIED, values, strict=True)]
        cores = [f"topology.sites.{name}.storage={lease}" for name in CORE]
        return make_grid(source, [*cores, *overrides], axes, [self.planner], seeds)


LRU, ILP, PERFECT = Setting("path-lru"), Setting(), Setting(demand="perfect")
RIVALS = {
    "path-lru": LRU,
    "rcdn": Setting("rcdn"),
    "cad": Setting("cad"),
    "tenant-ilp": ILP,
    "joint": Setting("joint"),
    "tenant-ilp, perfect": PERFECT,
    "joint, perfect": Setting("joint", "perfect"),
}


def settings() -> Iterator[Setting]:
    yield from RIVALS.values()
    for lease in LEASES:
        yield from (base._replace(lease_percent=lease) for base in (LRU, ILP, PERFECT))
    for count in TENANTS:
        yield from (base._replace(tenants=count) for base in (LRU, ILP))
    for name, values in SWEEPS.items():
        yield from (varied(base, name, value) for value in values for base in (ILP, PERFECT))


def varied(base: Setting, name: str, value: float) -> Setting:
    return Setting._make((base._asdict() | {name: value}).values())


class Study:
    """The runs of the Claeys reproduction, grouped by setting."""

    def __init__(self, owners: Sequence[Setting], runs: Sequence[Run]) -> None:
        self.runs: dict[Setting, list[Run]] = defaultdict(list)
        """A run for each seed."""
        for setting, run in zip(owners, runs, strict=True):
            self.runs[setting].append(run)

    def estimate(self, setting: Setting, metric: str) -> Estimate:
        return Estimate.of(run["metrics"][metric] for run in self.runs[setting])
