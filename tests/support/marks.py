"""Marks for single cases of a parametrized test."""

import pytest


def thorough(*cases):
    """Return the cases, marked to run in `make test-thorough` and not in `make test`."""
    return [pytest.param(case, marks=pytest.mark.thorough) for case in cases]
