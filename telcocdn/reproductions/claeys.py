"""The reproduction of Tables III and IV and Figures 3 and 5 to 9 of Claeys et al.

The paper is "Proactive Multi-tenant Cache Management for Virtualized ISP Networks".
"""

from collections.abc import Sequence
from pathlib import Path

from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.formats.scenario.lookup import built_ins
from telcocdn.progress import Report
from telcocdn.report.page import Table, write_page
from telcocdn.report.style import styled
from telcocdn.reproductions import claeys_figures, claeys_tables, refuse_varied
from telcocdn.reproductions.claeys_prediction import Requests, figure_3
from telcocdn.reproductions.claeys_study import VARIED, Study, settings
from telcocdn.sweeps.output import write_tables
from telcocdn.sweeps.runner import Pool, run_points


def reproduce_claeys(
    folder: Path,
    seeds: Sequence[int],
    overrides: Sequence[str],
    emulation: bool,
    pool: Pool,
    report: Report,
) -> tuple[list[Table], Path]:
    refuse_varied(overrides, [*VARIED, "seed"])
    source, distinct = str(built_ins()["geant-vod"]), dict.fromkeys(settings())
    grid = [(each, point) for each in distinct for point in each.points(source, overrides, seeds)]
    points = [point for _, point in grid]
    runs = run_points(points, folder, pool, report)
    write_tables(folder, points, runs)

    study = Study([setting for setting, _ in grid], runs)
    notes = [f"The scenario geant-vod, whose workload is synthetic. Seeds: {len(seeds)}."]
    notes += [f"Changed from the paper: {', '.join(overrides)}."] * bool(overrides)
    report("Predicting popularity", None)
    # No setting of the study changes the requests.
    document = points[0].cell.document
    requests = [Requests.of(read_scenario(document | {"seed": seed})) for seed in seeds]
    with styled():
        tables, exhibits = figure_3(requests)
        tables += claeys_tables.tables(study)
        exhibits += claeys_figures.exhibits(study)
        title = "Multi-tenant placement, reproduced"
        return tables, write_page(folder, title, notes=notes, tables=tables, exhibits=exhibits)
