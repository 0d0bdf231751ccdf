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
    model_of,
    read_results,
    results_document,
    run_context,
)
from telcocdn.formats.session_tables import COLUMNS, RecordedTable, SavedTable
from telcocdn.metrics.qoe import experience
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
    _long_tables: Mapping[str, RecordedTable | SavedTable] = field(default_factory=dict)

    @classmethod
    def of(
        cls, scenario: Scenario, runs: Sequence[Run], testbed: dict[str, Any] | None = None
    ) -> "Results":
        """Score runs that come with arrays of `sessions` and `segments`, and set those apart."""
        tables = {
            name: RecordedTable(name, scenario, run_context(scenario, testbed), records)
            for name in COLUMNS
            if (records := [(run, run[name]) for run in runs if name in run])
        }
        scored = [
            experience(scenario, run, run["sessions"]) if "sessions" in run else run for run in runs
        ]
        plain = [{key: run[key] for key in run if key not in COLUMNS} for run in scored]
        return cls(scenario, plain, testbed, tables)

    def rows(self, table: str = "metrics") -> list[Row]:
        """Return a table as rows for a DataFrame.

        The tables are `metrics`, `series`, `links`, `plans`, `tenants`, `channels`, `sessions` and
        `segments`.
        """
        if table in COLUMNS:
            return list(self._long_tables[table].rows()) if table in self._long_tables else []
        if table not in TABLES:
            raise unknown("table", table, [*TABLES, *COLUMNS])
        context = run_context(self.scenario, self.testbed)
        return [
            {"planner": run["planner"], **context, **row}
            | ({"model": model_of(run, self.testbed)} if table == "metrics" else {})
            for run in self.runs
            for row in TABLES[table](run)
        ]

    def save(self, folder: str | Path) -> Path:
        """Write results.json, the tables, the figures and the report; return the report's path."""
        from telcocdn.report.run_page import write_run_page  # Matplotlib is slow to import.

        folder = Path(folder)
        for name, table in self._long_tables.items():
            table.write(folder / f"{name}.csv")
        write_json(folder / RESULTS_FILE, results_document(self.scenario, self.runs, self.testbed))
        for name in (*TABLES, *(COLUMNS.keys() - self._long_tables.keys())):
            if rows := self.rows(name):
                write_text(folder / f"{name}.csv", csv_text(rows))
            else:
                (folder / f"{name}.csv").unlink(missing_ok=True)
        return write_run_page(folder, self.scenario, self.runs, self.testbed)

    def __repr__(self) -> str:
        return f"<Results of {', '.join(run['planner'] for run in self.runs)}>"


def load_results(path: str | Path) -> Results:
    """Read a results.json, or the folder that holds one."""
    file = Path(path) / RESULTS_FILE if Path(path).is_dir() else Path(path)
    document = read_document(file)
    # Beside a file of another name, the tables may be those of another run.
    tables = {
        name: SavedTable(name, beside)
        for name in COLUMNS
        if file.name == RESULTS_FILE and (beside := file.with_name(f"{name}.csv")).is_file()
    }
    with at(file):
        return Results(*read_results(document), tables)
