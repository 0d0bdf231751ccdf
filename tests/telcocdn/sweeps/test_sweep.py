import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pandas
import pytest
from distributed import Client

import telcocdn
from tests.support.marks import thorough
from tests.support.programs import TELCOCDN, allow_ctrl_c, free_port
from tests.support.programs import telcocdn as run

GRID = ["sweep", "att-east", "--vary", "topology.storage=2%,10%", "--seeds", "3"]
GRID += ["--plugin", "gated.py", "--planner", "rcdn,gated"]
POINTS = 12

# This planner logs each call, and stands still at seed 3 for as long as the gate is shut.
GATED = """
import os, pathlib, time
import telcocdn

@telcocdn.planner
def gated(scenario):
    folder = pathlib.Path({folder!r})
    with open(folder / "calls", "a") as calls:
        print(scenario.seed, os.getpid(), file=calls)
    for _ in range(2400):
        if scenario.seed < 3 or not (folder / "shut").exists():
            break
        time.sleep(0.05)
    return telcocdn.make_plan(scenario, "cad")
"""


def prepare(folder, patch):
    patch.chdir(folder)
    (folder / "gated.py").write_text(GATED.format(folder=str(folder)))
    (folder / "calls").touch()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    with pytest.MonkeyPatch.context() as patch:
        prepare(folder, patch)
        done = run(*GRID)
    assert done.returncode == 0, done.stderr
    return folder / "out/sweep"


@pytest.fixture
def here(tmp_path, monkeypatch):
    prepare(tmp_path, monkeypatch)
    return tmp_path


def calls(folder):
    return [tuple(map(int, line.split())) for line in (folder / "calls").read_text().splitlines()]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


@contextmanager
def started(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_same_tables(one, other):
    for name in ("runs.csv", "summary.csv"):
        assert (one / name).read_text() == (other / name).read_text()


def test_each_point_is_the_simulation_of_its_settings(local):
    runs = pandas.read_csv(local / "runs.csv").set_index(["topology.storage", "planner", "seed"])
    assert len(runs) == POINTS
    scenario = telcocdn.load_scenario("att-east", overrides=["topology.storage=2%", "seed=2"])
    rcdn, cad = telcocdn.simulate(scenario, "rcdn,cad").rows()
    assert runs["interdomain_bytes"]["2%", "rcdn", 2] == rcdn["interdomain_bytes"]
    assert runs["interdomain_bytes"]["2%", "gated", 2] == cad["interdomain_bytes"]


def test_the_page_shows_the_headline_before_the_chosen_metrics(local):
    page = (local / "report.html").read_text()
    runs = pandas.read_csv(local / "runs.csv").query("`topology.storage` == '2%'")
    shares = (runs["local_bytes"] / runs["delivered_bytes"]).groupby(runs["planner"]).mean()
    cells = re.search(r"Served locally</span></th><td>(\S+) .*?<td>(\S+) ", page).groups()
    assert cells == (f"{shares['rcdn']:.1%}", f"{shares['gated']:.1%}")
    figures = re.findall(r'<figure id="(\w+)"', page)
    assert (figures[:2], figures[-1]) == (["origin_total_bytes", "isp_bytes"], "mlu")
    assert "started warm" in page


def test_intervals_are_students(local):
    keys = ["topology.storage", "planner"]
    values = pandas.read_csv(local / "runs.csv").groupby(keys)["interdomain_bytes"]
    summary = pandas.read_csv(local / "summary.csv").query("metric == 'interdomain_bytes'")
    summary = summary.set_index(keys).sort_index()
    margin = 4.302653 * values.sem()  # The tables' t for two degrees of freedom
    assert (margin > 0).all()
    assert list(summary["ci95_low"]) == pytest.approx(list(values.mean() - margin))
    assert list(summary["ci95_high"]) == pytest.approx(list(values.mean() + margin))


@pytest.mark.parametrize("how", thorough(signal.SIGINT, signal.SIGKILL))
def test_an_interrupted_sweep_resumes(how, here, local):
    (here / "shut").touch()
    with started(*TELCOCDN, *GRID, "--workers", "1", preexec_fn=allow_ctrl_c) as sweep:
        wait_for(lambda: any(seed == 3 for seed, _ in calls(here)))
        wait_for(lambda: len(list(here.glob("out/sweep/points/*.json"))) >= 4)
        sweep.send_signal(how)
        assert sweep.wait(30) != 0
    before = {path: path.stat().st_mtime_ns for path in here.glob("out/sweep/points/*.json")}
    assert len(before) < POINTS
    (here / "shut").unlink()
    done = run(*GRID)
    assert done.returncode == 0, done.stderr
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert len(calls(here)) == POINTS / 2 + 1  # Only the call that was cut short is repeated.
    assert_same_tables(here / "out/sweep", local)


@pytest.mark.thorough
def test_a_damaged_point_is_simulated_again(here, local):
    assert run(*GRID).returncode == 0
    next(here.glob("out/sweep/points/*.json")).write_text('{"version": 1, "run"')
    assert run(*GRID).returncode == 0
    assert_same_tables(here / "out/sweep", local)


@pytest.mark.parametrize("kill", thorough(False, True))
def test_a_dask_cluster_gives_the_same_numbers(kill, here, local, tmp_path_factory):
    port, elsewhere = free_port(), tmp_path_factory.mktemp("cluster")
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*command, cwd=elsewhere):
            return stack.enter_context(started(*command, cwd=cwd))

        start(*dask, "scheduler", "--port", str(port), *private)
        worker = [*dask, "worker", address, "--nthreads", "1", "--no-nanny", *private]
        workers = {process.pid: process for process in (start(*worker), start(*worker))}
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        if kill:
            (here / "shut").touch()
        sweep = start(*TELCOCDN, *GRID, "--scheduler", address, cwd=here)
        if kill:
            busy = wait_for(lambda: [pid for seed, pid in calls(here) if seed == 3])[0]
            workers[busy].kill()
            workers[busy].wait()
            (here / "shut").unlink()
        assert sweep.wait(180) == 0
    assert {pid for _, pid in calls(here)} <= set(workers)
    assert (len(calls(here)) > POINTS / 2) == kill
    assert_same_tables(here / "out/sweep", local)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--vary topology.storage", "key.path=value,value"),
        ("--vary topology.storage=2%,lots", "lots"),
        ("--vary topology.storeage=2%", "storeage"),
        ("--seeds 5-2", "--seeds"),
        ("--seeds 200000", "100,000"),
        ("--metric mul", "mlu"),
        ("--planner cda", "cad"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "--workers"),
    ],
)
def test_bad_options_are_refused_before_any_point_runs(options, cause, here):
    done = run("sweep", "att-east", *options.split())
    assert done.returncode == 2
    assert cause in done.stderr
    assert not list(here.glob("out/sweep/points/*"))
