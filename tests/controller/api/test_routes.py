"""The controller's API and state, with no switch and no cache."""

import json
import subprocess
from importlib.resources import files

import pytest
import yaml
from openapi_spec_validator import validate

from emulation.network.layout import inventory_document
from emulation.system.tools import wait_for
from telcocdn.formats.scenario.loader import read_scenario
from tests.support.programs import AUTHORIZED, TOKEN, call, free_port, telcocdn
from tests.support.scenarios import triangle
from tests.support.testbed_operation import PLUGIN


@pytest.fixture
def inventory(tmp_path):
    """Its caches' control addresses are ports of loopback that nothing listens on."""
    (tmp_path / "triangle.json").write_text(json.dumps(triangle()))
    document = inventory_document(read_scenario(triangle()).topology, "triangle.json")
    for site in document["sites"].values():
        site["server"]["control_url"] = f"http://127.0.0.1:{free_port()}"
    (tmp_path / "inventory.json").write_text(json.dumps(document | {"planner": "cad"}))
    return tmp_path / "inventory.json"


def start(programs, inventory, **options):
    server = programs.start("controller", inventory, "--openflow-port", free_port(), **options)
    wait_for("a plan", lambda: server.get("/status").json()["state"] == "waiting")
    return server


def post(server, route, headers=AUTHORIZED, **body):
    return call("POST", server.url + route, json=body, headers=headers)


def test_the_description_is_valid_openapi():
    validate(yaml.safe_load((files("controller.api") / "static/openapi.yaml").read_text()))


def test_requests_are_checked_and_survive_a_kill(programs, inventory):
    server = start(programs, inventory)
    state = inventory.with_suffix(".state") / "state.json"
    before = state.read_bytes()
    for headers in {}, {"Authorization": "Bearer guess"}:
        assert post(server, "/plan", headers, planner="lru").status_code == 401
        assert post(server, "/drain", headers, site="A").status_code == 401
        assert post(server, "/rollback", headers).status_code == 401
    assert "did you mean 'cad'" in post(server, "/plan", planner="cda").json()["error"]
    assert post(server, "/drain", site="Z").status_code == 400
    assert post(server, "/rollback").json() == {"error": "there is no earlier plan"}
    assert server.get("/plan").status_code == 404
    assert state.read_bytes() == before

    assert [post(server, "/drain", site=site).status_code for site in "ABC"] == [202, 202, 409]
    assert post(server, "/plan", planner="lru").status_code == 202
    second = telcocdn(
        "controller", inventory, "--port", free_port(), "--openflow-port", free_port()
    )
    assert "another controller is using this state" in second.stderr
    server.kill()
    server = start(programs, inventory)
    status = server.get("/status").json()
    assert (status["drained"], status["target"]["planner"]) == (["A", "B"], "lru")
    assert status["missing_switches"] == ["A", "B", "C", "origin"]
    server.process.terminate()
    assert server.process.wait(20) == 0


def test_a_planner_that_overruns_is_ended(programs, inventory):
    document = json.loads(inventory.read_text()) | {"planner": "endless", "planner_limit": "1 s"}
    inventory.write_text(json.dumps(document))
    server = programs.start("controller", inventory, "--openflow-port", free_port(), PLUGIN)
    wait_for("the failure", lambda: server.get("/status").json()["state"] == "failed")
    assert "'endless' overran its 1 s" in server.get("/status").json()["errors"][0]
    children = ["ps", "--no-headers", "--ppid", str(server.process.pid)]
    assert subprocess.run(children, capture_output=True).stdout == b""


def test_without_a_token_nothing_can_be_changed(programs, inventory):
    server = start(programs, inventory, token="")
    assert post(server, "/plan", {"Authorization": "Bearer "}).status_code == 403


@pytest.mark.parametrize(
    ("content", "cause"), [('{"version": 2}', "upgrade"), ('{"version": 1', "state.json")]
)
def test_unreadable_state_is_refused_and_kept(inventory, tmp_path, content, cause):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/state.json").write_text(content)
    ports = "--port", free_port(), "--openflow-port", free_port()
    done = telcocdn(
        "controller", inventory, "--state", tmp_path / "state", *ports, TELCOCDN_TOKEN=TOKEN
    )
    assert (done.returncode, cause in done.stderr) == (2, True)
    assert (tmp_path / "state/state.json").read_text() == content


def test_a_purge_reaches_a_cache_that_was_away_over_a_restart(programs, inventory, packaged):
    origin, document = programs.origin(packaged), json.loads(inventory.read_text())
    caches = {name: programs.cache(origin, name, cores=0) for name in "ABC"}
    for name, cache in caches.items():
        document["sites"][name]["server"]["control_url"] = cache.url
        assert cache.get("/film/0/1.m4s").ok
    inventory.write_text(json.dumps(document))
    server = start(programs, inventory)
    assert post(server, "/purge", {}, video="film").status_code == 401
    assert "did you mean 'film'" in post(server, "/purge", video="flim").json()["error"]
    assert all(cache.status()["lru_bytes"] for cache in caches.values())

    caches["C"].kill()
    assert post(server, "/purge", video="film").status_code == 202
    owed = [{"manifest": "/film/manifest.mpd", "sites": ["C"]}]
    wait_for("two purges", lambda: server.get("/status").json()["purges"] == owed)
    server.kill()
    caches["C"] = programs.cache(origin, "C", cores=0)
    assert [bool(cache.status()["lru_bytes"]) for cache in caches.values()] == [False, False, True]
    document["sites"]["C"]["server"]["control_url"] = caches["C"].url
    inventory.write_text(json.dumps(document))
    server = start(programs, inventory)
    wait_for("the last purge", lambda: not server.get("/status").json()["purges"])
    assert caches["C"].status()["lru_bytes"] == 0
