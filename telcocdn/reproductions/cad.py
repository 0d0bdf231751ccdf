"""The reproduction of Figures 3 to 5 of the CAD paper.

Diab and Hefeeda, "Joint Content Distribution and Traffic Engineering of Adaptive Videos in
Telco-CDNs".
"""

from collections.abc import Sequence
from pathlib import Path

from telcocdn.errors import caution
from telcocdn.formats.io.documents import write_text
from telcocdn.formats.result_tables import csv_text, flat_metrics
from telcocdn.formats.scenario.lookup import built_ins
from telcocdn.progress import Report
from telcocdn.report.page import Table, write_page
from telcocdn.report.style import styled
from telcocdn.reproductions import cad_figures, cad_loaded, cad_tables, refuse_varied
from telcocdn.reproductions.cad_study import (
    BASE_Q,
    BASE_STORAGE,
    NO_TRANSCODING,
    PLANNERS,
    QS,
    RANKINGS,
    STORAGES,
    Study,
)
from telcocdn.reproductions.testbed import emulated_results, require_testbed
from telcocdn.sweeps.grid import Axis, make_grid
from telcocdn.sweeps.output import write_tables
from telcocdn.sweeps.runner import Pool, run_points

_VARIED = "demand.similarity", "topology.storage", "demand.q", "seed"
_EMULATED_SEEDS = 3
# Saturday evening. Few videos let each be longer than a buffer and still fill the caches quickly.
_EXCERPT = [
    "viewing={start: 40 h, duration: 30 s, watch: 12 s}",
    "catalog.videos=25",
    "catalog.duration=12 s",
]


def reproduce_cad(
    folder: Path,
    seeds: Sequence[int],
    overrides: Sequence[str],
    emulation: bool,
    pool: Pool,
    report: Report,
) -> tuple[list[Table], Path]:
    refuse_varied(overrides, _VARIED)
    source = str(built_ins()["cad-paper"])
    changes = [f"planners.{NO_TRANSCODING}={{use: cad, transcoding: false}}", *overrides]
    other_qs = [q for q in QS if q != BASE_Q]
    points = []
    for storages, qs in (STORAGES, [BASE_Q]), ([BASE_STORAGE], other_qs):
        axes = [
            Axis("demand.similarity", list(RANKINGS.values())),
            Axis("topology.storage", storages),
            Axis("demand.q", qs),
        ]
        points += make_grid(source, changes, axes, PLANNERS, seeds)
    loaded = cad_loaded.grid(source, overrides, seeds)
    if emulation:
        require_testbed()
    runs = run_points(points, folder, pool, report)
    write_tables(folder, points, runs)

    under_load = write_tables(
        folder / "loaded", loaded, run_points(loaded, folder / "loaded", pool, report)
    )

    study, rows = Study(points, runs), []
    for q in QS * emulation:
        for seed in seeds[:_EMULATED_SEEDS]:
            report(f"Emulating q = {q} with seed {seed}", None)
            settings = [*overrides, *_EXCERPT, f"demand.q={q}", f"seed={seed}"]
            for run in emulated_results(
                folder / "emulations", source, ["cad", "rcdn"], settings
            ).runs:
                study.emulated[q, run["planner"]].append(run)
                where = {"demand.q": q, "planner": run["planner"], "seed": seed}
                rows.append(where | flat_metrics(run["metrics"]))
    if rows:
        write_text(folder / "emulations.csv", csv_text(rows))

    tables = [cad_tables.beside_the_paper(study), cad_tables.origin_shares(study)]
    tables.append(cad_loaded.table(under_load))
    notes = [f"The scenario cad-paper with {len(seeds)} seeds; ± is half the 95% interval."]
    notes += [f"Changed from the paper: {', '.join(overrides)}."] * bool(overrides)
    slowed = any(run["host"]["bottleneck"] for each in study.emulated.values() for run in each)
    warnings = ["the machine was the bottleneck of an emulation, which lowers buffers"] * slowed
    for warning in warnings:
        caution(warning)
    with styled():
        exhibits = cad_figures.exhibits(study) + cad_loaded.exhibits(under_load)
        page = write_page(
            folder,
            "CAD, reproduced",
            notes=notes,
            warnings=warnings,
            tables=tables,
            exhibits=exhibits,
        )
    return tables, page
