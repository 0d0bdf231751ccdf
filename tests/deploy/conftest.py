import os
import shutil

import pytest

from tests.support.marks import lacking
from tests.support.nginx import TOOLS


def _program(name):
    found = shutil.which(name, path=f"{TOOLS}:{os.environ['PATH']}:/usr/sbin")
    return found or lacking(f"{name} is missing; run `scripts/set-up tests`")


@pytest.fixture
def promtool():
    return _program("promtool")


@pytest.fixture
def systemd_analyze():
    return _program("systemd-analyze")


@pytest.fixture
def ovs_vswitchd():
    return _program("ovs-vswitchd")


@pytest.fixture(scope="session")
def image_tools():
    """Requires the programs that stand in for a Docker engine, and the one that reads its file."""
    for name in "debootstrap", "tini-static", "docker-compose":
        _program(name)
