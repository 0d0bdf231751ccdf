"""`telcocdn plan` and `telcocdn check`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from telcocdn.formats.scenario.lookup import built_ins
from tests.support.scenarios import triangle, triangle_plan


@pytest.fixture(autouse=True)
def _files(write):
    write("s.json", triangle())
    write("p.json", triangle_plan())


def lines(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def in_a_process(*arguments, stdin="", **environment):
    command = [sys.executable, "-m", "telcocdn", *arguments]
    return subprocess.run(
        command, input=stdin, env=os.environ | environment, capture_output=True, text=True
    )


def test_plan_prints_a_summary_and_writes_the_plan(telcocdn):
    status, out, err = telcocdn("plan", "s.json", "--out", "new/plan.json")
    assert (status, err) == (0, "")
    # Of 58 Mbps, 40 are stored, 12 fetched, 2 transcoded and 4 from the origin.
    assert set(lines(out)) >= {
        "A 1 0 1 4 MB of 4 MB 0.20 of 1 4 Mbps",
        "B 0 1 0 0 B of 0 B 0.00 of 0 0 bps",
        "Demand served local 69.0%, peer 20.7%, transcoded 3.4%, origin 6.9%",
        "Inter-domain 4 Mbps",
        "Fill 4 MB",
        "MLU 60.0%",
        "Routes 2, 1 with several paths",
    }
    assert json.loads(Path("new/plan.json").read_text())["sites"]["A"]["stored"] == ["news/high"]


def test_plan_warns_of_overload_and_succeeds(telcocdn):
    status, _, err = telcocdn(
        "plan", "s.json", "--planner", "cad", "--set", "max_link_utilization=50%"
    )
    assert status == 0
    assert err == (
        "warning: the link from A to B is overloaded, at 120.0% "
        "where max_link_utilization is 50.0%\n"
    )


def test_a_reactive_plan_says_that_it_counts_no_hits(telcocdn):
    assert "count no hits" in telcocdn("plan", "s.json", "--planner", "rcdn").out


@pytest.mark.parametrize("planner", ["cad", "rcdn"])
@pytest.mark.parametrize("scenario", built_ins())
def test_check_accepts_what_plan_writes(telcocdn, scenario, planner):
    made = telcocdn("plan", scenario, "--planner", planner, "--out", "plan.json")
    assert telcocdn("check", scenario, "plan.json") == (
        0,
        made.out + "The plan is valid.\n",
        made.err,
    )


def test_a_plan_file_may_have_any_name(telcocdn):
    telcocdn("plan", "s.json", "--out", "plan.out")
    assert telcocdn("check", "s.json", "plan.out").status == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan s.json --out s.json", "s.json: this is the scenario"),
        ("plan s.json --out p.json/x", "p.json/x: cannot be written"),
        ("plan s.json --out p.json --planner CAD", "unknown planner 'CAD'; did you mean 'cad'"),
        ("plan s.json --out p.json --explain new", "unknown video 'new'; did you mean 'news'"),
        ("plan s.json --out p.json --previous s.json", "s.json: sites: missing"),
        ("plan s.json --set planners.joint.time_limit=5", "planners.joint.time_limit: "),
        ("plan s.json --set planners.joint.reserve=2", "planners.joint.reserve: "),
        ("plan nothing.yaml", "nothing.yaml: no such file"),
        ("plan diamnod", "did you mean 'diamond'"),
        ("check s.json nothing.json", "nothing.json: cannot be read"),
        ("check p.json s.json", "p.json: this is a plan; name the scenario first"),
    ],
)
def test_a_wrong_argument_changes_no_file(telcocdn, arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = telcocdn(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_check_describes_a_scenario(telcocdn):
    assert telcocdn("check", "s.json").out == (
        "The scenario is valid: 3 sites, 3 links, 1 ingress; "
        "2 videos in 6 representations (14 MB); 58 Mbps of demand.\n"
    )


def test_check_prints_the_explicit_form(telcocdn):
    explicit = json.loads(telcocdn("check", "s.json", "--json", "--set", "seed=7").out)
    assert explicit["topology"]["links"] == triangle()["topology"]["links"]
    assert explicit["topology"]["sites"][0] == {"name": "A", "storage": "4 MB", "cores": 1}
    assert (explicit["seed"], explicit["max_transcode_latency"]) == (7, "5 s")


def test_check_takes_a_plan_alone(telcocdn, write):
    assert "well formed" in telcocdn("check", "p.json").out
    plan = triangle_plan()
    plan["routes"][0]["paths"].pop()
    status, _, err = telcocdn("check", write("p.json", plan))
    assert status == 2
    assert err.startswith("error: p.json: route A to B: shares")


def test_check_warns_when_a_plan_misstates_its_figures(telcocdn, write):
    write("p.json", triangle_plan() | {"metrics": {"mlu": 0.5, "interdomain_bps": 4e6}})
    status, _, err = telcocdn("check", "s.json", "p.json")
    assert (status, err) == (0, "warning: p.json states mlu 0.5; this scenario gives 0.6\n")


def test_check_reads_a_pipe():
    run = in_a_process("check", "/dev/stdin", stdin=json.dumps(triangle()))
    assert run.stdout.startswith("The scenario is valid"), run.stderr


def test_a_name_that_the_terminal_cannot_show_is_escaped(write):
    write("s.json", json.dumps(triangle()).replace('"C"', '"Zürich"'))
    run = in_a_process("plan", "s.json", PYTHONIOENCODING="ascii")
    assert run.returncode == 0, run.stderr
    assert r"Z\xfcrich" in run.stdout


def test_bad_input_ends_the_process_without_a_traceback():
    run = in_a_process("check", "nothing.yaml")
    assert (run.returncode, run.stdout, run.stderr) == (
        2,
        "",
        "error: nothing.yaml: no such file\n",
    )


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", {"numba", "numpy", "ortools", "scipy", "mininet", "os_ken"}),
        ("plan diamond --planner cad", {"mininet", "os_ken"}),
    ],
)
def test_a_command_loads_only_what_it_needs(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "telcocdn", *arguments.split()]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert loaded & {"typer", *unwanted} == {"typer"}
