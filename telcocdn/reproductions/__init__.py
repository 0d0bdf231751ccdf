"""Recipes that regenerate the figures of papers."""

from collections.abc import Sequence

from telcocdn.errors import InputError
from telcocdn.sweeps.runner import Pool


def refuse_varied(overrides: Sequence[str], varied: Sequence[str]) -> None:
    for override in overrides:
        key = override.partition("=")[0].strip()
        if any(f"{key}.".startswith(f"{each}.") for each in varied):
            raise InputError(f"--set {key}: the reproduction varies this itself; use a sweep")


def refuse_workers(pool: Pool) -> None:
    if pool.workers or pool.scheduler:
        raise InputError("this reproduction runs in one process; leave out --workers, --scheduler")
