"""The output of a forward-caching study: CSV files and Figures 4, 5 and 11 to 15 of the paper."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from telcocdn.dimensioning.forward import tables
from telcocdn.dimensioning.forward.greedy import Greedy
from telcocdn.dimensioning.forward.problem import Problem
from telcocdn.dimensioning.forward.study import Study
from telcocdn.dimensioning.forward.synthetic import synthetic_traffic
from telcocdn.dimensioning.sized import Base
from telcocdn.formats.io.documents import write_text
from telcocdn.formats.result_tables import Row, csv_text
from telcocdn.formats.traffic import traffic_rows
from telcocdn.model.arrays import Floats
from telcocdn.model.scenario import Scenario
from telcocdn.report.lines import bar_figure, line_figure
from telcocdn.report.page import ReportFigure, Table, write_page
from telcocdn.report.style import styled

FILES = "choices.csv", "sites.csv", "sources.csv", "cached.csv", "curves.csv"

_FACTORS = 1, 0, 0.5, 2, 4
_FIGURES = {"transit": 12, "backbone": 13, "server": 14}
_POINTS = 400


def write_example(folder: Path, scenario: Scenario) -> Path:
    path, flows = (
        folder / "synthetic-traffic.csv",
        synthetic_traffic(scenario.topology, scenario.seed),
    )
    write_text(path, csv_text(traffic_rows(flows, scenario.topology)))
    return path


def curve_rows(study: Study) -> list[Row]:
    """Return the greedy heuristic's net benefit by servers, with one price changed at a time."""
    base, rows = study.problem, list[Row]()
    for name in _FIGURES:
        for value in dict.fromkeys(factor * getattr(base.prices, name) for factor in _FACTORS):
            greedy, prices = study.greedy, base.prices._replace(**{name: value})
            if prices != base.prices:
                greedy = Greedy(Problem.of(study.flows, base.sites, prices))
            greedy.best()
            rows += (
                {"price": name, "value": value, "servers": servers, "net_benefit": benefit}
                for servers, benefit in greedy.curve()
            )
    return rows


def write_study(
    folder: Path, base: Base, study: Study, more: Sequence[Table] = ()
) -> tuple[list[Table], Path]:
    topology, choices, curves = base.scenario.topology, tables.choice_rows(study), curve_rows(study)
    sites, sources = tables.site_rows(study, topology), tables.source_rows(study)
    contents = choices, sites, sources, tables.cached_rows(study, topology), curves
    for name, rows in zip(FILES, contents, strict=True):
        write_text(folder / name, csv_text(rows))
    base.write_sized([row["storage_bytes"] for row in sites])
    shown = [*more, tables.choice_table(choices), tables.site_table(sites, study.best)]
    with styled():
        exhibits = [*_sensitivity(curves), *_places(study, sites, sources)]
        title = "Forward caching"
        return shown, write_page(folder, title, notes=study.notes, tables=shown, exhibits=exhibits)


def _sensitivity(curves: list[Row]) -> list[ReportFigure]:
    exhibits = []
    for name, number in _FIGURES.items():
        lines: dict[str, tuple[list[float], list[float]]] = {}
        for row in (row for row in curves if row["price"] == name):
            servers, benefits = lines.setdefault(f"{row['value']:g}", ([], []))
            servers.append(row["servers"])
            benefits.append(row["net_benefit"])
        title = f"Net benefit by the {name} price (Figure {number})"
        caption = "By the greedy heuristic, within the budget. The first line has the given price."
        figure = line_figure(lines, "Servers", "Net benefit a month")
        exhibits.append(ReportFigure(f"by-{name}-price", title, caption, figure))
    return exhibits


def _tail(values: Floats, x_label: str, things: str, *, log_x: bool) -> Figure:
    ordered = np.sort(values)
    places = np.flatnonzero(ordered > 0) if log_x else np.arange(len(ordered))
    places = places[np.linspace(0, len(places) - 1, min(len(places), _POINTS)).astype(int)]
    line = {"": (ordered[places], 100 * (1 - places / len(ordered)))}
    label = f"{things} with at least that (%)"
    return line_figure(line, x_label, label, log_x=log_x and len(places) > 0)


def _places(study: Study, sites: list[Row], sources: list[Row]) -> list[ReportFigure]:
    def bars(column: str, factor: float, label: str) -> Figure:
        rows = sorted(sites, key=lambda row: -row[column])
        heights = [factor * row[column] for row in rows]
        return bar_figure([row["site"] for row in rows], {"": heights}, label)

    miles = np.array([row["air_miles"] for row in sources])
    return [
        ReportFigure(
            "benefits",
            "Benefit of a source at a site (Figure 11)",
            "What caching it saves in a month, before the cost of servers.",
            _tail(study.problem.benefit, "Benefit", "Pairs", log_x=True),
        ),
        ReportFigure(
            "coverage",
            "Coverage by site (Figure 15)",
            f"The part of each site's traffic that goes through its caches, by {study.best}.",
            bars("coverage", 100, "Coverage (%)"),
        ),
        ReportFigure(
            "site-miles",
            "Air miles by site (Figure 4)",
            "How far the mean bit travels from its ingress site, without caches.",
            bars("air_miles", 1, "Air miles"),
        ),
        ReportFigure(
            "source-miles",
            "Air miles by source (Figure 5)",
            "How far each source's mean bit travels.",
            _tail(miles, "Air miles", "Sources", log_x=False),
        ),
    ]
