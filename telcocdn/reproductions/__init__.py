"""Recipes that regenerate the figures of papers."""

from collections.abc import Sequence

from telcocdn.errors import InputError


def refuse_varied(overrides: Sequence[str], varied: Sequence[str]) -> None:
    for override in overrides:
        key = override.partition("=")[0].strip()
        if any(f"{key}.".startswith(f"{each}.") for each in varied):
            raise InputError(f"--set {key}: the reproduction varies this itself; use a sweep")
