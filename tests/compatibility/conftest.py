import shutil
import socket
from pathlib import Path

import pytest
import yaml

from tests.support.programs import free_port

RELEASES = sorted(Path(__file__).parent.glob("v[0-9]*"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    """A copy of what one release wrote."""
    return shutil.copytree(request.param, tmp_path / request.param.name)


@pytest.fixture
def nowhere():
    """A URL on loopback at which nothing listens. The port is held, so it stays that way."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def controller(release, programs, nowhere):
    """Start a controller on a stored state. It has no switches, and by default no caches."""

    def start(state, caches=nowhere):
        path = release / "deployment/inventory.yaml"
        inventory = yaml.safe_load(path.read_bytes())
        for name, site in inventory["sites"].items():
            site["server"]["control_url"] = f"{caches}/{name}"
        path.write_text(yaml.safe_dump(inventory, sort_keys=False))
        options = "--state", release / "deployment/states" / state, "--openflow-port", free_port()
        return programs.start("controller", path, *options)

    return start
