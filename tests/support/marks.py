"""Marks for single cases of a parametrized test, and the end of a test that lacks a part."""

import os

import pytest


def thorough(*cases):
    """Return the cases, marked to run in `make test-thorough` and not in `make test`."""
    return [pytest.param(case, marks=pytest.mark.thorough) for case in cases]


def lacking(reason):
    """On a developer's machine a missing part skips its tests. In CI it fails them."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
