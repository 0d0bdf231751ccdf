"""Testbed runs for reproductions.

They run as `telcocdn emulate` subprocesses, because the library does not import the testbed.
"""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from telcocdn.errors import RunError
from telcocdn.formats.results import RESULTS_FILE
from telcocdn.results import Results, load_results
from telcocdn.sweeps.grid import code_digest, digest_of


def _telcocdn(*arguments: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-P", "-m", "telcocdn", *arguments]
    return subprocess.run(command, capture_output=True, text=True, errors="replace")


def require_testbed() -> None:
    if (doctor := _telcocdn("doctor")).returncode:
        lacking = [line for line in doctor.stdout.splitlines() if not line.startswith("ok")]
        raise RunError(
            "\n".join(["some figures need the testbed; or add --no-emulation", *lacking])
        )


def emulated_results(
    folder: Path, scenario: str, planners: Sequence[str], overrides: Sequence[str]
) -> Results:
    """Run an emulation, unless the folder has it already."""
    out = folder / digest_of(Path(scenario).read_text("utf-8"), planners, overrides, code_digest())
    if not (out / RESULTS_FILE).exists():
        options = [f"--planner={','.join(planners)}", f"--out={out}"]
        done = _telcocdn("emulate", scenario, *options, *(f"--set={each}" for each in overrides))
        if done.returncode:
            raise RunError("\n".join(["an emulation failed:", *done.stderr.splitlines()[-10:]]))
    return load_results(out)
