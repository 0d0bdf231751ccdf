"""results.json, which every way of running a scenario writes."""

import tempfile
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from telcocdn.errors import InputError
from telcocdn.formats.scenario import scenario_document
from telcocdn.model.scenario import Scenario

RESULTS_VERSION = 1


def results_path(folder: Path) -> Path:
    """Return where the results go, having checked before a long run that they can."""
    path = folder / "results.json"
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; give --out another name")
        existing = next(parent for parent in path.absolute().parents if parent.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    return path


def results_document(
    scenario: Scenario, runs: Sequence[Mapping[str, Any]], **context: Any
) -> dict[str, Any]:
    return {
        "version": RESULTS_VERSION,
        "telcocdn_version": version("telcocdn"),
        "seed": scenario.seed,
        **context,
        "runs": list(runs),
        "scenario": scenario_document(scenario),
    }
