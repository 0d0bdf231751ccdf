"""Figures 11 to 15 of Erman et al., "Network-Aware Forward Caching", on synthetic traffic."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from telcocdn.dimensioning.forward.output import write_example, write_study
from telcocdn.dimensioning.forward.problem import Prices
from telcocdn.dimensioning.forward.study import Study
from telcocdn.dimensioning.forward.synthetic import synthetic_traffic
from telcocdn.dimensioning.sized import Base
from telcocdn.progress import Report
from telcocdn.report.estimate import Estimate
from telcocdn.report.page import Table
from telcocdn.reproductions import refuse_varied, refuse_workers
from telcocdn.sweeps.runner import Pool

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
    traffics = [synthetic_traffic(topology, seed) for seed in seeds]
    by_seed = [_figures(Study(flows, topology.origin, Prices(), ["greedy"])) for flows in traffics]
    rows = [
        [label, theirs, Estimate.of(map(float, ours)).text("{:.0%}".format)]
        for (label, theirs), ours in zip(_PAPER.items(), zip(*by_seed, strict=True), strict=True)
    ]
    title = f"The greedy heuristic on synthetic traffic. Seeds: {len(seeds)}"
    write_example(folder, base.scenario)
    study = Study(traffics[0], topology.origin, Prices(), report=report)
    study.notes.append(f"The traffic is synthetic. Figures and money are for seed {seeds[0]}.")
    return write_study(folder, base, study, [Table(title, ["", "Paper", "Ours"], rows)])
