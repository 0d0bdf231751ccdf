"""Emulation of one scenario under several seeds, each saved as it finishes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from emulation.media.content import file_of, manifest_path
from telcocdn.errors import InputError, at
from telcocdn.formats.io.documents import check_writable, read_document, write_json
from telcocdn.formats.results import RESULTS_FILE
from telcocdn.formats.scenario.loader import Traces, read_scenario
from telcocdn.model.catalog import Catalog
from telcocdn.model.scenario import Scenario
from telcocdn.progress import Report
from telcocdn.results import Results, load_results
from telcocdn.sweeps.grid import Point, digest_of
from telcocdn.sweeps.output import SweepReport, write_sweep
from telcocdn.sweeps.point import sweep_runs

Emulation = Callable[[Scenario, list[str], Report, Path], Results]
"""Takes a scenario, the planners, a report and the folder that will hold the results."""

_FINISHED, _VERSION = "finished.json", 1
_PROGRAMS = "emulation", "controller", "dash_server", "clients"


def run_seeds(
    emulate: Emulation,
    points: Sequence[Point],
    options: Callable[[Scenario], object],
    folder: Path,
    report: Report,
) -> dict[int, Results]:
    """Return each seed's results, running those that the folder lacks.

    `options` returns what the results depend on besides the scenario, the planners and the code.
    """
    cell, traces = points[0].cell, Traces()
    planners = list(dict.fromkeys(point.planner for point in points))
    folders = {point.seed: folder / f"seed-{point.seed}" for point in points}
    first = read_scenario(cell.document | {"seed": points[0].seed}, traces)
    inputs = digest_of(cell.digest, planners, options(first), _programs_digest())
    marks = {seed: {"version": _VERSION, "inputs": digest_of(inputs, seed)} for seed in folders}
    done = {seed: kept for seed, out in folders.items() if (kept := _saved(out, marks[seed]))}
    missing = [seed for seed in folders if seed not in done]
    for out in folder, *(folders[seed] for seed in missing):
        check_writable(out / RESULTS_FILE)
    if done:
        report(f"Emulating {len(missing)} of {len(folders)} seeds; the others are done", None)
    for seed in missing:
        out = folders[seed]
        with at(f"seed {seed}"):
            scenario = read_scenario(cell.document | {"seed": seed}, traces)
            results = emulate(scenario, planners, _of_seed(report, seed), out)
        # The mark is there only while all the files beside it are of one run.
        (out / _FINISHED).unlink(missing_ok=True)
        results.save(out)
        write_json(out / _FINISHED, marks[seed])
        done[seed] = Results(results.scenario, results.runs, results.testbed)  # Frees the sessions.
    return {seed: done[seed] for seed in folders}


def write_summary(
    folder: Path,
    points: Sequence[Point],
    by_seed: Mapping[int, Results],
    metrics: Sequence[str],
    baseline: str | None,
) -> SweepReport:
    """Write a sweep's files, with notes on the scaling and on seeds that the machine limited."""
    runs = {(seed, r["planner"]): r for seed, each in by_seed.items() for r in sweep_runs(each)}
    ordered = [runs[point.seed, point.planner] for point in points]
    notes = [*_notes(by_seed)]
    return write_sweep(folder, points, ordered, metrics, baseline=baseline, more_notes=notes)


def _notes(by_seed: Mapping[int, Results]) -> Iterator[str]:
    limited, scaled = [], False
    for seed, results in by_seed.items():
        slowed = [run["planner"] for run in results.runs if run.get("host", {}).get("bottleneck")]
        if slowed:
            limited.append(f"{seed} ({', '.join(slowed)})")
        if results.testbed and set(results.testbed["scale"].values()) != {1}:
            scaled = True
    yield "Each seed's full results are in its folder, seed-N."
    if scaled:
        yield "The scenario was scaled to the machine; each seed's report gives the factors."
    if limited:
        yield (
            f"Seeds limited by the machine: {', '.join(limited)}. They count in the means; to run "
            "one again, delete its folder and repeat the command."
        )


def content_digest(catalog: Catalog, root: Path | None) -> str:
    """Hash where the videos are, and when their manifests were written, as repackaging does."""
    if root is None:
        return ""
    files = (file_of(root.absolute(), manifest_path(video)) for video in catalog.videos)
    try:
        return digest_of(*((file, file.stat().st_mtime_ns) for file in files))
    except (OSError, ValueError):
        return "incomplete"  # The emulation will say what is missing.


def _programs_digest() -> str:
    """Hash the code that a testbed runs besides the library, which a sweep's digest covers."""
    root = Path(__file__).parents[1]
    files = (file for name in _PROGRAMS for file in sorted((root / name).rglob("*.py")))
    return digest_of(*(file.read_text(encoding="utf-8") for file in files))


def _saved(folder: Path, mark: object) -> Results | None:
    with suppress(InputError):
        if read_document(folder / _FINISHED) == mark:
            return load_results(folder)
    return None


def _of_seed(report: Report, seed: int) -> Report:
    return lambda step, done: report(f"Seed {seed}: {step}", done)
