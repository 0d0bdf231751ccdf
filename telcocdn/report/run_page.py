"""The report of one simulation or emulation."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from telcocdn.formats.results import Run
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import LONG_TIME
from telcocdn.report import plots, remarks, tenants
from telcocdn.report.comparison import comparison_tables
from telcocdn.report.headline import headline_figure
from telcocdn.report.network_map import network_map
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.style import styled
from telcocdn.report.summary import describe_scenario


def write_run_page(
    folder: Path, scenario: Scenario, runs: Sequence[Run], testbed: Mapping[str, Any] | None
) -> Path:
    metrics = {run["planner"]: run["metrics"] for run in runs}
    span = f"{LONG_TIME.rounded(scenario.viewing.duration_s)} of viewers with seed {scenario.seed}"
    tables = [
        Table(title, ["", *metrics], rows) for title, rows in comparison_tables(metrics).items()
    ]
    if rows := tenants.tenant_rows(runs):
        tables.append(Table("Tenants", tenants.HEADINGS, rows))
    with styled():
        return write_page(
            folder,
            f"{'Emulation' if testbed else 'Simulation'} of {', '.join(metrics)}",
            notes=[
                f"{describe_scenario(scenario)}; {span}.",
                " ".join(remarks.notes(scenario, runs, testbed)),
            ],
            warnings=list(remarks.warnings(scenario, runs, testbed)),
            tables=tables,
            exhibits=_exhibits(scenario, runs, testbed),
        )


def _causes(runs: Sequence[Run]) -> Iterator[ReportFigure]:
    if all("origin_bytes_by_cause" in run["metrics"] for run in runs):
        yield ReportFigure(
            "causes",
            "Why bytes came from the origin",
            "A segment seen for the first time had never entered the ISP. One that was not "
            "cacheable had no place at any site on its way.",
            plots.causes(runs),
        )


def _exhibits(scenario: Scenario, runs: Sequence[Run], testbed: object) -> list[ReportFigure]:
    until_s = scenario.viewing.duration_s
    means = f"Means over each {LONG_TIME.rounded(runs[0]['series']['interval_s'])}"
    limit = LONG_TIME.rounded(scenario.max_transcode_latency_s)
    floor = "" if testbed else " No policy can bring their sum below the floor."
    return [
        ReportFigure(
            "comparison",
            "Costs and benefits",
            "Over the whole run. Shorter is better, except for the share served locally.",
            headline_figure(runs),
        ),
        ReportFigure(
            "origin-traffic",
            "Traffic from the origin",
            f"Streaming serves viewers; fill stocks the caches.{floor}",
            plots.origin_traffic(runs),
        ),
        *_causes(runs),
        ReportFigure(
            "sources",
            "Bytes by source",
            "Where the segments that viewers got came from.",
            plots.sources(runs),
        ),
        ReportFigure(
            "start-up",
            "Start-up delay",
            f"The wait for the first segment, by session{'' if testbed else ', estimated'}.",
            plots.boxes(runs, "startup_s", "Seconds"),
        ),
        ReportFigure(
            "interdomain",
            "Inter-domain traffic",
            f"{means}, without the fill.",
            plots.over_time(runs, "interdomain_bps", until_s),
        ),
        ReportFigure(
            "buffers",
            "Buffer occupancy",
            f"{means} and over all viewers{'' if testbed else ', estimated'}.",
            plots.over_time(runs, "buffer_segments", until_s),
        ),
        ReportFigure(
            "network",
            "Link load",
            "The 95th percentile of each link's use per second, in its busier direction. "
            "Circles are sites; squares are the far ends of inter-domain links.",
            network_map(scenario.topology, runs),
        ),
        ReportFigure(
            "transcoding-latency",
            "Transcoding latency",
            "Waiting and encoding, by segment. Boxes span the quartiles and whiskers all values.",
            plots.boxes(runs, "transcode_latency_s", f"Seconds; the limit is {limit}"),
        ),
    ]
