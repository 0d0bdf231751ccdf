"""The results of a simulation or an emulation, and how to save and load them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from telcocdn.errors import at, unknown
from telcocdn.formats.io.documents import read_document, write_json, write_text
from telcocdn.formats.result_tables import TABLES, Row, csv_text
from telcocdn.formats.results import (
    RESULTS_FILE,
    Run,
    read_results,
    results_document,
    run_context,
)
from telcocdn.metrics.qoe import experience
from telcocdn.model.arrays import Records
from telcocdn.model.scenario import Scenario


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The outcome of a simulation or an emulation: the scenario, and each planner's metrics."""

    scenario: Scenario
    """The scenario as it ran. After an emulation, this is the version scaled to the machine."""
    runs: list[Run]
    """One for each planner, as in results.json."""
    testbed: dict[str, Any] | None = None
    """None after a simulation."""
    _records: Mapping[str, Mapping[str, Records]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, scenario: Scenario, runs: Sequence[Run], testbed: dict[str, Any] | None = None
    ) -> "Results":
        """Score runs that come with arrays of `sessions` and `segments`, and set those apart."""
        records = {
            table: {run["planner"]: run[table] for run in runs if table in run}
            for table in ("sessions", "segments")
        }
        scored = [
            experience(scenario, run, run["sessions"]) if "sessions" in run else run for run in runs
        ]
        plain = [{key: run[key] for key in run if key not in records} for run in scored]
        return cls(scenario, plain, testbed, records)

    def rows(self, table: str = "metrics") -> list[Row]:
        """Return `metrics`, `series`, `links`, `plans` or `tenants` as rows for a DataFrame."""
        if table not in TABLES:
            raise unknown("table", table, TABLES)
        context = run_context(self.scenario, self.testbed)
        return [
            {"planner": run["planner"], **context, **row}
            for run in self.runs
            for row in TABLES[table](run)
        ]

    def save(self, folder: str | Path) -> Path:
        """Write results.json, the tables, the figures and the report; return the report's path."""
        from telcocdn.report.run_page import write_run_page  # Matplotlib is slow to import.

        folder = Path(folder)
        write_json(folder / RESULTS_FILE, results_document(self.scenario, self.runs, self.testbed))
        for table in TABLES:
            if rows := self.rows(table):
                write_text(folder / f"{table}.csv", csv_text(rows))
            else:
                (folder / f"{table}.csv").unlink(missing_ok=True)
        return write_run_page(folder, self.scenario, self.runs, self.testbed)

    def __repr__(self) -> str:
        return f"<Results of {', '.join(run['planner'] for run in self.runs)}>"


def load_results(path: str | Path) -> Results:
    """Read a results.json, or the folder that holds one."""
    file = Path(path) / RESULTS_FILE if Path(path).is_dir() else Path(path)
    document = read_document(file)
    with at(file):
        return Results(*read_results(document))
