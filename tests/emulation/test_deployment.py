"""docker-compose.yml: valid, and its deployment's commands work as processes on real switches."""

import json
import subprocess

import pytest
import yaml

from emulation.system.isolation import run_isolated
from telcocdn import load_scenario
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
    scenario = load_scenario(ROOT / "deploy/network.yaml")

    status, played = run_isolated(testbed_probes.deployment, print, scenario, commands, folders)
    assert (status["errors"], status["current"]["planner"]) == ([], "joint")
    metrics = json.loads(played)
    assert (metrics["segments"], metrics["failed_requests"]) == (8, 0)
    assert metrics["bytes_by_source"]["origin"] == 0
