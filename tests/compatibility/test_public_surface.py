"""Commands, routes and Python names may be added to, and must not otherwise change."""

import inspect
import json
import os
import re
import subprocess
from importlib.metadata import entry_points
from operator import attrgetter

import pytest
import typer

import telcocdn as library
from telcocdn.cli.main import app
from tests.compatibility.documents import losses, read_json
from tests.support.programs import (
    AUTHORIZED,
    TELCOCDN,
    TOKEN,
    call,
    free_port,
    is_listening,
    wait_for,
)


@pytest.fixture
def surface(release):
    return read_json(release / "surface.json")


def describe_commands(command=None, name="telcocdn"):
    """Return each command's parameters: options by every spelling, and arguments by position."""
    command, parameters, position = command or typer.main.get_command(app), {}, 0
    for each in command.params:
        facts = {
            "required": each.required,
            "default": json.loads(json.dumps(each.default, default=str)),
            "repeats": each.multiple or each.nargs == -1,
        }
        if each.param_type_name == "argument":
            parameters[f"argument {(position := position + 1)}"] = facts
            continue
        for spelling in each.opts:
            parameters[spelling] = facts | {"flag": each.is_flag}
        for spelling in each.secondary_opts:
            parameters[spelling] = facts | {"flag": "negated"}
    found = {name: parameters}
    for below in command.list_commands(None) if hasattr(command, "list_commands") else ():
        found |= describe_commands(command.get_command(None, below), f"{name} {below}")
    return found


def describe_callable(name):
    """Return the parameters by name. One with a position can be passed by it."""
    parameters = {}
    signature = inspect.signature(attrgetter(name)(library))
    for position, each in enumerate(signature.parameters.values()):
        facts = {"required": each.default is each.empty and "VAR" not in each.kind.name}
        if "POSITIONAL" in each.kind.name:
            facts["position"] = position
        if "KEYWORD" in each.kind.name:
            facts["keyword"] = True
        if isinstance(each.default, str | int | float | tuple | None):
            facts["default"] = repr(each.default)
        parameters[each.name] = facts
    return parameters


def describe_answer(url, request):
    """Return the status, and the names of the JSON's keys or of the metrics."""
    response = call(
        request["method"],
        url + request["path"],
        json=request.get("body"),
        headers=AUTHORIZED if request.get("token") else {},
        allow_redirects=False,
    )
    if "json" in response.headers.get("Content-Type", ""):
        names = key_paths(response.json())
    else:
        names = re.findall(r"^# TYPE (telcocdn_.*)", response.text, re.MULTILINE)
    return {"status": response.status_code, "names": sorted(set(names))}


def key_paths(document, prefix=""):
    if isinstance(document, list):
        for item in document:
            yield from key_paths(item, prefix)
    elif isinstance(document, dict):
        for key, value in document.items():
            yield prefix + key
            yield from key_paths(value, f"{prefix}{key}.")


def broken_calls(old, new):
    """Compare parameters by their command or function. A required one may become optional."""

    def binding(facts):
        free = ("required", "default") if facts["required"] else ()
        return {key: fact for key, fact in facts.items() if key not in free}

    kept = {name: {each: binding(facts) for each, facts in old[name].items()} for name in old}
    return losses(kept, new) + [
        f"{name} now requires {parameter}"
        for name in old
        for parameter, facts in new.get(name, {}).items()
        if facts["required"] and parameter not in old[name]
    ]


def check_routes(url, requests):
    for request in requests:
        answer, route = describe_answer(url, request), f"{request['method']} {request['path']}"
        assert answer["status"] == request["status"], route
        assert set(request["names"]) - set(answer["names"]) == set(), route


def test_commands_keep_their_arguments_options_and_defaults(surface):
    assert broken_calls(surface["commands"], describe_commands()) == []


def test_entry_points_keep_their_names_and_load(surface):
    for group, names in surface["entry_points"].items():
        points = entry_points(group=group)
        assert set(names) - points.names == set(), group
        assert all(callable(points[name].load()) for name in names)


def test_python_names_keep_their_parameters(surface):
    python = surface["python"]
    assert set(python["names"]) - set(library.__all__) == set()
    today = {name: describe_callable(name) for name in python["callables"]}
    assert broken_calls(python["callables"], today) == []
    for name, base in python["errors"].items():
        assert issubclass(getattr(library, name), getattr(library, base))


def test_python_objects_keep_their_attributes(release, surface):
    scenario = library.load_scenario(release / "scenarios/explicit.json")
    objects = {
        "scenario": scenario,
        "site": scenario.topology.sites[0],
        "tenant": scenario.tenants[0],
        "plan": library.make_plan(scenario, "cad"),
        "results": library.load_results(release / "results"),
    }
    for kind, names in surface["python"]["attributes"].items():
        attrgetter(*names)(objects[kind])
    topology = scenario.topology
    assert list(topology.shortest_path(src=topology.origin, dst=0)) == [len(topology.sites), 0]
    assert sorted(topology.peers_by_distance(site=0)) == [*range(1, len(topology.sites))]


def test_assumptions_are_warnings_of_the_same_logger(release, surface, caplog):
    library.load_scenario(release / "scenarios/init.yaml")  # Its demand table names no videos.
    assert (surface["logger"], "WARNING") in {(r.name, r.levelname) for r in caplog.records}


def test_the_code_page_comes_from_the_same_variable(surface, telcocdn, write, monkeypatch):
    monkeypatch.setenv(surface["environment"]["code_page"], "cp1250")
    links = write("links.csv", "a,b,capacity (Mbps),delay (ms)\nŁódź,Brno,1,1\n".encode("cp1250"))
    assert telcocdn("init", links, "--out", "made.yaml").status == 0
    assert "Łódź" in [site.name for site in library.load_scenario("made.yaml").topology.sites]


def test_the_controller_and_the_steering_keep_their_routes(surface, controller, programs):
    server = controller("rollout")
    steering = programs.start("steer", "--controller", server.url)
    asked = {"method": "GET", "path": "/"}
    wait_for("the steering's table", lambda: describe_answer(steering.url, asked)["status"] != 503)
    check_routes(steering.url, surface["routes"]["steer"])
    check_routes(server.url, surface["routes"]["controller"])


def test_the_origin_and_the_cache_keep_their_routes(release, surface, programs, tmp_path):
    origin, port = programs.origin(release / "deployment/content"), free_port()
    check_routes(origin.url, surface["routes"]["origin"])

    # Started here, so that the token's variable has the release's name whatever `programs` sets.
    options = "--origin", origin.url, "--store", tmp_path / "store", "--storage", "1 MB"
    environment = os.environ | {surface["environment"]["token"]: TOKEN}
    command = [*TELCOCDN, "cache", *options, "--port", str(port)]
    with subprocess.Popen(command, env=environment) as cache:
        try:
            wait_for("the cache", lambda: is_listening(port) or cache.poll() is not None)
            check_routes(f"http://127.0.0.1:{port}", surface["routes"]["cache"])
        finally:
            cache.kill()
