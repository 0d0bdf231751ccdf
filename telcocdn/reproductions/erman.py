"""Figures 11 to 15 of Erman et al., "Network-Aware Forward Caching", on synthetic traffic."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from telcocdn.dimensioning.forward.output import write_example, write_study
from telcocdn.dimensioning.forward.problem import Prices
from telcocdn.dimensioning.forward.study import Study
from telcocdn.dimensioning.forward.synthetic import (
    GREEDY_CACHE,
    TTL_CACHE,
    Cache,
    synthetic_traffic,
)
from telcocdn.dimensioning.sized import Base
from telcocdn.model.topology import Topology
from telcocdn.progress import Report
from telcocdn.report.estimate import Estimate
from telcocdn.report.page import Table
from telcocdn.reproductions import refuse_varied, refuse_workers
from telcocdn.sweeps.runner import Pool

# The paper does not say which of its caches it took the cacheable share and the disk space from.
_CACHES = TTL_CACHE, GREEDY_CACHE._replace(disk_bytes=TTL_CACHE.disk_bytes), GREEDY_CACHE
_PAPER = {
    "Servers, of those for all traffic": "68%",
    "Net benefit, of the saving with free servers": "69%",
    "The same when caching everything": "50%",
    "Sites without a server": "25%",
    "Sites that cover 99% of their traffic or more": "15%",
}


def _figures(study: Study) -> list[float]:
    problem, cached, everything = (
        study.problem,
        study.choices["greedy"],
        study.choices["everything"],
    )
    servers, most = problem.servers(cached), np.maximum(problem.benefit, 0).sum() or 1
    load, covered = (np.bincount(problem.site, problem.load * on) for on in (everything, cached))
    return [
        servers.sum() / problem.servers(everything).sum(),
        problem.net_benefit(cached) / most,
        problem.net_benefit(everything) / most,
        float(np.mean(servers == 0)),
        float(np.mean(covered >= 0.99 * load)),
    ]


def _column(topology: Topology, seeds: Sequence[int], cache: Cache) -> list[str]:
    traffics = (synthetic_traffic(topology, seed, cache=cache) for seed in seeds)
    by_seed = [_figures(Study(flows, topology.origin, Prices(), ["greedy"])) for flows in traffics]
    return [
        Estimate.of(map(float, ours)).text("{:.0%}".format) for ours in zip(*by_seed, strict=True)
    ]


def reproduce_erman(
    folder: Path,
    seeds: Sequence[int],
    overrides: Sequence[str],
    emulation: bool,
    pool: Pool,
    report: Report,
) -> tuple[list[Table], Path]:
    refuse_varied(overrides, ["seed"])
    refuse_workers(pool)
    base = Base("backbone", [*overrides, f"seed={seeds[0]}"], folder)
    topology = base.scenario.topology
    ours = {
        f"{cache.cacheable:.1%}, {cache.disk_bytes / 1e12:g} TB": _column(topology, seeds, cache)
        for cache in _CACHES
    }
    rows = [list(row) for row in zip(_PAPER, _PAPER.values(), *ours.values(), strict=True)]
    title = f"greedy on synthetic traffic, by cacheable share and disk. Seeds: {len(seeds)}"
    write_example(folder, base.scenario)
    study = Study(synthetic_traffic(topology, seeds[0]), topology.origin, Prices(), report=report)
    study.notes.append(
        f"The traffic is synthetic. Figures and money are for seed {seeds[0]}, "
        f"with {TTL_CACHE.cacheable:.1%} cacheable."
    )
    return write_study(folder, base, study, [Table(title, ["", "Paper", *ours], rows)])
