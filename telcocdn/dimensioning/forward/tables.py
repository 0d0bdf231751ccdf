"""The rows of a forward-caching study's CSV files and printed tables."""

import numpy as np

from telcocdn.dimensioning.forward.study import Study
from telcocdn.dimensioning.sized import money
from telcocdn.formats.result_tables import Row
from telcocdn.model.arrays import Ints
from telcocdn.model.topology import Topology
from telcocdn.model.units import RATE, SIZE
from telcocdn.report.page import Table
from telcocdn.report.tables import percent

_MONEY = "backbone_cost", "transit_cost", "server_cost", "total_cost", "net_benefit"


def choice_rows(study: Study) -> list[Row]:
    problem, rows = study.problem, []
    for name, cached in study.choices.items():
        costs = problem.costs(cached)
        amounts = *costs, sum(costs), problem.net_benefit(cached)
        rows.append(
            {
                "choice": name,
                "servers": int(problem.servers(cached).sum()),
                "coverage": float(problem.load[cached].sum() / problem.load.sum()),
                **dict(zip(_MONEY, amounts, strict=True)),
                "within_budget": costs.servers <= problem.prices.budget * (1 + 1e-9),
            }
        )
    return rows


def _grouped(study: Study, of_pair: Ints, of_flow: Ints, groups: int) -> list[Row]:
    problem, cached = study.problem, study.choices[study.best]
    load, covered, benefit = (
        np.bincount(of_pair, values, groups).tolist()
        for values in (problem.load, problem.load * cached, problem.benefit * cached)
    )
    return [
        {
            "traffic_bps": load[group] * problem.prices.throughput_bps,
            "air_miles": miles,
            "coverage": covered[group] / (load[group] or 1),
            "benefit": benefit[group],
        }
        for group, miles in enumerate(study.flows.mean_miles(of_flow, groups).tolist())
    ]


def site_rows(study: Study, topology: Topology) -> list[Row]:
    problem = study.problem
    servers = problem.servers(study.choices[study.best]).tolist()
    figures = _grouped(study, problem.site, study.flows.egress, problem.sites)
    return [
        {"site": site.name, "servers": count, "storage_bytes": count * problem.prices.disk_bytes}
        | row
        | {"net_benefit": row["benefit"] - count * problem.prices.server}
        for site, count, row in zip(topology.sites, servers, figures, strict=True)
    ]


def source_rows(study: Study) -> list[Row]:
    flows = study.flows
    figures = _grouped(study, study.problem.source, flows.source, len(flows.sources))
    return [{"source": name} | row for name, row in zip(flows.sources, figures, strict=True)]


def cached_rows(study: Study, topology: Topology) -> list[Row]:
    problem, cached = study.problem, study.choices[study.best]
    columns = (
        values[cached].tolist() for values in (problem.site, problem.source, problem.benefit)
    )
    return [
        {"site": topology.names[site], "source": study.flows.sources[source], "benefit": benefit}
        for site, source, benefit in zip(*columns, strict=True)
    ]


def choice_table(rows: list[Row]) -> Table:
    return Table(
        "Money a month",
        ["Choice", "Servers", "Coverage", "Backbone", "Transit", "Caches", "Total", "Net benefit"],
        [
            [
                row["choice"] + ", over budget" * (not row["within_budget"]),
                f"{row['servers']:,}",
                percent(row["coverage"]),
                *(money(row[name]) for name in _MONEY),
            ]
            for row in rows
        ],
    )


def site_table(rows: list[Row], best: str) -> Table:
    return Table(
        f"What to buy, by {best}",
        ["Site", "Servers", "Storage", "Traffic", "Air miles", "Coverage", "Net benefit"],
        [
            [
                row["site"],
                f"{row['servers']:,}",
                SIZE.rounded(row["storage_bytes"]),
                RATE.rounded(row["traffic_bps"]),
                f"{row['air_miles']:,.0f}",
                percent(row["coverage"]),
                money(row["net_benefit"]),
            ]
            for row in rows
        ],
    )
