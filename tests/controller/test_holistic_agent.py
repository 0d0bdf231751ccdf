"""The holistic algorithm's agents, as processes around a real etcd."""

import json
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from controller.state.etcd import Etcd
from telcocdn import load_scenario
from telcocdn.formats.plan import read_plan
from telcocdn.planners.hetnet.problem import Problem
from telcocdn.planners.hetnet.turn import take_turn
from tests.support.etcd import EtcdCluster
from tests.support.programs import TELCOCDN, telcocdn

# The real command, but for a pause between the two writes of its first turn
STALLING = """
import time
from controller.state.etcd import Etcd
from telcocdn.cli.main import main
put = Etcd.put
Etcd.put = lambda *arguments: (put(*arguments), print(flush=True), time.sleep(100))
main()
"""
THREE_SITES = [
    "topology.sites=[{name: A}, {name: B}, {name: C}]",
    "topology.links=[{a: A, b: B}, {a: B, b: C}]",
    "topology.ingress.0.site=A",
    "hetnet={}",
    "demand={generator: zipf, viewers: 5}",
    "planners.holistic.start=random",
]


@pytest.fixture
def start():
    with ExitStack() as stack:

        def start(*command, **options):
            process = stack.enter_context(subprocess.Popen(map(str, command), text=True, **options))
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def url(etcd, tmp_path, monkeypatch):
    """An etcd with authentication, and a user in the environment who has only the agents' keys."""
    with EtcdCluster(tmp_path) as cluster:
        cluster.start()
        cluster.secure("ann", "secret", "/telcocdn-agents")
        monkeypatch.setenv("ETCDCTL_USER", "ann:secret")
        yield cluster.urls[0]


@pytest.mark.long
def test_agents_converge_though_one_is_killed_in_its_turn(url, start, tmp_path):
    scenario = load_scenario("hetnet", overrides=THREE_SITES)

    def agent(site):
        options = f"--site={site}", f"--etcd={url}", "--patience=4 s", f"--out={tmp_path / site}"
        return "agent", "hetnet", *options, *(f"--set={each}" for each in THREE_SITES)

    victim = start(sys.executable, "-c", STALLING, *agent("B"), stdout=subprocess.PIPE)
    assert victim.stdout.readline() == "\n"
    others = [start(*TELCOCDN, *agent(site), stderr=subprocess.PIPE) for site in "AC"]
    victim.kill()
    assert Etcd([url], "/telcocdn-agents").is_led()
    for process in others:
        assert "no agent answered for B;" in process.communicate(timeout=100)[1]
        assert process.returncode == 0
    plans = [json.loads((tmp_path / site).read_text()) for site in "AC"]
    assert plans[0] == plans[1]

    # The plan is valid, A and C can gain nothing, and B's half turn has not counted.
    stored, problem = read_plan(plans[0], scenario).stored.T, Problem.of(scenario)
    gains = [take_turn(problem, np.array(stored, order="C"), site) > 0 for site in range(3)]
    assert gains == [False, True, False]

    other = telcocdn(*agent("B"), "--set=demand.alpha=1")
    assert (other.returncode, "another scenario" in other.stderr) == (2, True)
