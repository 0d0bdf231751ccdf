"""Simulation of one sweep point, locally or on a cluster, and its saved result file."""

from functools import lru_cache
from pathlib import Path

from telcocdn.errors import InputError, RunError, TelcoCDNError
from telcocdn.formats.io.documents import read_document, write_json
from telcocdn.formats.io.schema import check_version
from telcocdn.formats.results import Run, check_run, run_context
from telcocdn.formats.scenario.loader import Traces, read_scenario
from telcocdn.plugins import run_plugin_file
from telcocdn.results import Results
from telcocdn.simulation.run import run_planner
from telcocdn.sweeps.grid import Point, code_digest, files_digest

POINT_VERSION = 1


@lru_cache(1)
def _traces(files: str) -> Traces:
    """Return this worker's trace cache, so that it reads a log once for all its points."""
    return Traces()


def run_point(point: Point) -> Run:
    if point.cell.code != code_digest():
        raise RunError("a worker has another version of telcocdn; install the same one on all")
    if point.cell.files != files_digest(point.cell.document):
        raise RunError("the demand's files have changed, or a worker lacks them at the same path")
    try:
        for file in point.cell.plugins:
            run_plugin_file(file)
        scenario = read_scenario(
            point.cell.document | {"seed": point.seed}, _traces(point.cell.files)
        )
        run = run_planner(scenario, point.planner)
    except TelcoCDNError as error:
        raise type(error)(f"{point}: {error}") from None
    return sweep_runs(Results.of(scenario, [run]))[0]


def sweep_runs(results: Results) -> list[Run]:
    """Return simulated or emulated runs with the context that a sweep's output needs."""
    scenario = results.scenario
    context = run_context(scenario, results.testbed) | {"caches": scenario.viewing.caches}
    return [run | {"context": context} for run in results.runs]


def point_path(folder: Path, point: Point) -> Path:
    return folder / "points" / f"{point.digest}.json"


def save_point(folder: Path, point: Point, run: Run) -> None:
    scenario = Path("scenarios", f"{point.cell.digest}.json")
    if not (folder / scenario).exists():
        write_json(folder / scenario, point.cell.document)
    about = {"settings": point.cell.settings, "scenario": str(scenario)}
    write_json(point_path(folder, point), {"version": POINT_VERSION, **about, "run": run})


def saved_run(folder: Path, point: Point) -> Run | None:
    """Return the point's saved run, or None if its file is missing or invalid."""
    try:
        document = read_document(point_path(folder, point))
        check_version(document, "sweep point", POINT_VERSION)
        run: Run = check_run(document.get("run"))
    except InputError:
        return None
    return run if isinstance(run.get("context"), dict) else None
