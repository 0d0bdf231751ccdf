"""docker-compose.yml: valid, and its deployment works as processes on a routed network."""

import json
import re
import subprocess

import pytest
import yaml

from emulation.system.isolation import run_isolated
from tests.support import testbed_probes
from tests.support.paths import ROOT

pytestmark = pytest.mark.testbed


@pytest.mark.thorough
def test_the_deployment_serves_a_viewer(docker_compose, packaged):
    profiles = "--profile", "demo", "--profile", "deployment"
    checked = subprocess.check_output([docker_compose, *profiles, "config"], cwd=ROOT, text=True)
    services = yaml.safe_load(checked)["services"]
    assert services.pop("demo")["privileged"]
    folders = {"/config": ROOT / "deploy", "/content": packaged}
    commands = {name: [str(word) for word in each["command"]] for name, each in services.items()}

    status, played, steering, listening = run_isolated(
        testbed_probes.deployment, print, commands, folders
    )
    assert [line.split()[3] for line in listening.splitlines()] == ["172.16.3.1:8090"]
    assert re.findall(r'redirects_total\{cache="(\w+)"\} [1-9]', steering) == ["east"]
    assert status["health"] == "healthy"
    assert (status["errors"], status["current"]["planner"]) == ([], "joint")
    metrics = json.loads(played)
    assert (metrics["segments"], metrics["failed_requests"]) == (8, 0)
    assert metrics["bytes_by_source"]["origin"] == 0
