"""The table of each tenant's metrics, for the terminal and the report."""

from collections.abc import Mapping, Sequence
from typing import Any

from telcocdn.model.delivery import SOURCES
from telcocdn.model.units import SIZE
from telcocdn.report.tables import percent

HEADINGS = ["Planner", "Tenant", "Lease", "Most held", "Delivered", *SOURCES]


def tenant_rows(runs: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    return [
        [
            run["planner"],
            each["tenant"],
            *(SIZE.rounded(each[f"{name}_bytes"]) for name in ("lease", "held", "delivered")),
            *(percent(each[f"{source}_bytes"], each["delivered_bytes"]) for source in SOURCES),
        ]
        for run in runs
        for each in run.get("tenants", ())
    ]
