"""The report of one simulation or emulation."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from telcocdn.formats.results import Run
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import LONG_TIME
from telcocdn.report import channels, plots, remarks, tenants
from telcocdn.report.comparison import compared, comparison_tables
from telcocdn.report.distributions import distribution_figures
from telcocdn.report.headline import headline_figure
from telcocdn.report.network_map import network_map
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.style import styled
from telcocdn.report.summary import describe_scenario


def write_run_page(
    folder: Path, scenario: Scenario, runs: Sequence[Run], testbed: Mapping[str, Any] | None
) -> Path:
    metrics = compared(runs, testbed)
    span = f"{LONG_TIME.rounded(scenario.viewing.duration_s)} of viewers with seed {scenario.seed}"
    tables = [
        Table(title, ["", *metrics], rows) for title, rows in comparison_tables(metrics).items()
    ]
    if rows := tenants.tenant_rows(runs):
        tables.append(Table("Tenants", tenants.HEADINGS, rows, labels=2))
    if rows := channels.channel_rows(runs):
        tables.append(Table("Live channels", channels.HEADINGS, rows, labels=2))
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
            exhibits=[
                *_headline(runs),
                *distribution_figures(runs),
                *_bytes(runs, testbed),
                *_over_time(scenario, runs),
                ReportFigure(
                    "network",
                    "Link load",
                    "The 95th percentile of each link's use per second, in its busier direction. "
                    "Circles are sites; squares are the far ends of inter-domain links.",
                    network_map(scenario.topology, runs),
                ),
                *_delays(scenario, runs),
            ],
        )


def _any(runs: Sequence[Run], *metrics: str) -> bool:
    return any(run["metrics"][name] for run in runs for name in metrics)


def _headline(runs: Sequence[Run]) -> Iterator[ReportFigure]:
    if figure := headline_figure(runs):
        caption = "Less is better, except for the score and the share served locally."
        yield ReportFigure("comparison", "Costs and benefits", caption, figure)


def _bytes(runs: Sequence[Run], testbed: object) -> Iterator[ReportFigure]:
    if _any(runs, "interdomain_bytes", "fill_bytes"):
        floor = "" if testbed else " No policy can bring their sum below the floor."
        yield ReportFigure(
            "origin-traffic",
            "Traffic from the origin",
            f"Streaming serves viewers; fill stocks the caches.{floor}",
            plots.origin_traffic(runs),
        )
        if all("origin_bytes_by_cause" in run["metrics"] for run in runs):
            yield ReportFigure(
                "causes",
                "Why bytes came from the origin",
                "A segment seen for the first time had never entered the ISP. One that was not "
                "cacheable had no place at any site on its way.",
                plots.causes(runs),
            )
    if _any(runs, "delivered_bytes"):
        caption = "Where the segments that viewers got came from."
        yield ReportFigure("sources", "Bytes by source", caption, plots.sources(runs))


def _over_time(scenario: Scenario, runs: Sequence[Run]) -> Iterator[ReportFigure]:
    series = [run["series"] for run in runs]
    ends_s = (len(each["interdomain_bps"]) * each["interval_s"] for each in series)
    until_s = max(scenario.viewing.duration_s, *ends_s)
    means = f"Means over each {LONG_TIME.rounded(series[0]['interval_s'])}"
    for name, file, title, caption in (
        ("interdomain_bps", "interdomain", "Inter-domain traffic", f"{means}, without the fill."),
        ("buffer_segments", "buffers", "Buffer occupancy", f"{means} and over all viewers."),
    ):
        if any(any(each[name]) for each in series):
            yield ReportFigure(file, title, caption, plots.over_time(runs, name, until_s))


def _delays(scenario: Scenario, runs: Sequence[Run]) -> Iterator[ReportFigure]:
    boxes = "Boxes span the quartiles and whiskers all values."
    if _any(runs, "startup_s"):
        yield ReportFigure(
            "start-up",
            "Start-up delay",
            f"The wait for the first segment, by session. {boxes}",
            plots.boxes(runs, "startup_s", "Seconds"),
        )
    if _any(runs, "transcode_latency_s"):
        limit = LONG_TIME.rounded(scenario.max_transcode_latency_s)
        yield ReportFigure(
            "transcoding-latency",
            "Transcoding latency",
            f"Waiting and encoding, by segment. {boxes}",
            plots.boxes(runs, "transcode_latency_s", f"Seconds; the limit is {limit}"),
        )
