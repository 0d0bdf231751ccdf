"""The time of the first `simulate` after an install from a wheel, against that of another commit.

Each commit is built into a wheel and installed into a new environment, with no machine code on
disk. Both take their dependencies from the environment that runs this, so only telcocdn differs.
"""

import argparse
import os
import resource
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import time
import venv
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parents[1]
_ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PYTHON", "NUMBA_", "TELCOCDN_"))
}


class _Took(NamedTuple):
    wall_s: float
    cpu_s: float


def _run(folder: Path, *command: str | Path) -> _Took:
    def cpu_s() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = _Took(time.monotonic(), cpu_s())
    subprocess.run(command, cwd=folder, env=_ENVIRONMENT, check=True, stdout=subprocess.DEVNULL)
    return _Took(time.monotonic() - before.wall_s, cpu_s() - before.cpu_s)


def _install(commit: str, folder: Path) -> Path:
    """Build a commit's wheel, install it, and return its command."""
    (source := folder / "source").mkdir()
    _run(_ROOT, "git", "archive", "--output", folder / "source.tar", commit)
    _run(source, "tar", "xf", folder / "source.tar")
    pip = sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"
    _run(folder, *pip, "wheel", "--no-deps", "--no-build-isolation", source)
    venv.create(home := folder / "env", symlinks=True)
    _run(folder, *pip, "--python", home, "install", "--no-deps", *folder.glob("*.whl"))
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return home / "bin/telcocdn"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base", help="the commit to compare with")
    parser.add_argument("--commit", default="HEAD", help="the commit to measure")
    parser.add_argument("--command", default="simulate diamond --planner joint")
    options = parser.parse_args()
    firsts = []
    for commit in options.base, options.commit:
        with tempfile.TemporaryDirectory() as name:
            command = _install(commit, folder := Path(name)), *shlex.split(options.command)
            first, second = _run(folder, *command), _run(folder, *command)
        firsts.append(first)
        for label, took in ("first", first), ("second", second):
            print(f"{commit}, {label} run: {took.wall_s:.1f} s, {took.cpu_s:.1f} s of CPU")
    base, measured = firsts
    wall, cpu = measured.wall_s / base.wall_s, measured.cpu_s / base.cpu_s
    print(f"Ratio of the first runs: {wall:.2f} by the clock, {cpu:.2f} in CPU time")


if __name__ == "__main__":
    main()
