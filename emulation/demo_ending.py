"""The last lines of `telcocdn demo`: what its figures mean, and the next thing to try."""

import shlex
import sys
import textwrap
from pathlib import Path

from telcocdn import results
from telcocdn.report.conclusion import conclusion


def print_ending(folder: Path) -> None:
    for sentence in conclusion(results.load_results(folder).runs):
        print(f"\n{textwrap.fill(sentence, 79, break_on_hyphens=False)}")
    # sudo has a PATH of its own, so the command is named as it was started.
    program = [sys.executable, "-m", "telcocdn"] if sys.argv[0].endswith(".py") else sys.argv[:1]
    print("\nNext, open the same network in your browser, cut its links and switch planners:")
    print(f"  sudo {shlex.join(program)} demo --live")
