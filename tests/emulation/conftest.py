import os

import pytest

from tests.support.nginx import TOOLS


@pytest.fixture(scope="session", autouse=True)
def _unpacked_tools():
    """Let testbeds find BIRD, which scripts/test-tools unpacks and does not install."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", f"{os.environ['PATH']}:{TOOLS}")
        yield
