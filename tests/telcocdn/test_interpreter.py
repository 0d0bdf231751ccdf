"""Run as Python, the planners and the simulator give the machine code's results to the last bit."""

import pytest

import telcocdn
from telcocdn import RunError, compiling, load_scenario, simulate
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.planners.joint.dual_prices import DualPrices
from telcocdn.planners.joint.problem import Problem
from telcocdn.planners.joint.search import Search
from telcocdn.simulation.flows import driver
from telcocdn.simulation.replay import serve
from tests.support.marks import thorough
from tests.support.scenarios import random_scenario, tiny

FAULTS = (
    "faults=[{kind: link, between: [west, north], start: 2 s, duration: 3 s},"
    " {kind: cache, site: west, start: 6 s}]"
)
ACCESS = "viewing.access={rate: 1 Mbps, delay: 10 ms}"


@pytest.fixture
def both_ways(monkeypatch):
    """Return what a job gives compiled, and what it gives if its machine code is not found."""

    def run(job, on_disk=None):
        compiled = job()
        monkeypatch.delenv("TELCOCDN_ALWAYS_COMPILE")
        monkeypatch.setattr(compiling, "_process", process := compiling._Process())
        monkeypatch.setattr(compiling, "_loads", lambda load, arguments: load == on_disk)
        for limit in "_SMALL_S", "_PATIENCE_S":
            monkeypatch.setattr(compiling, limit, 10**6)
        as_python = job()
        assert process.interpreted_s
        return compiled, as_python

    return run


def everything(scenario, planners):
    results = simulate(scenario, planners, segments=True)
    return results.runs, results.rows("sessions"), results.rows("segments")


@pytest.mark.parametrize(
    "case",
    [
        ("lru",),  # which loses packets, and so times out again and again
        ("rcdn", FAULTS),
        ("greedy,holistic,vcache", "viewing.duration=3 s"),
        ("cad", "viewing.abr=bola", ACCESS, "viewing.duration=4 s"),
        *thorough(
            ("joint",),
            ("joint,rcdn", "tenants=[{name: studio, lease: 50%, videos: [news]}]"),
            ("origin,path-lru,myopic", "viewing.duration=30 s"),
            ("cad", "viewing.abr=buffer", ACCESS),
            ("rcdn", "viewing.abr=throughput"),
            ("cad,hashed",),
        ),
    ],
    ids=" ".join,
)
def test_a_simulation(both_ways, case):
    scenario = load_scenario("diamond", overrides=case[1:])
    compiled, as_python = both_ways(lambda: everything(scenario, case[0]))
    assert as_python == compiled


@pytest.mark.parametrize("case", [("storage", "cad,rcdn"), *thorough(("links", "joint"))])
def test_a_random_network(both_ways, case):
    scenario = read_scenario(random_scenario(1, case[0]) | {"viewing": {"duration": "5 s"}})
    compiled, as_python = both_ways(lambda: everything(scenario, case[1]))
    assert as_python == compiled


@pytest.mark.parametrize("on_disk", [driver._event_loop, serve._load], ids=["flows", "requests"])
def test_python_and_machine_code_call_each_other(both_ways, on_disk):
    scenario = load_scenario("diamond")
    compiled, mixed = both_ways(lambda: everything(scenario, "cad"), on_disk)
    assert mixed == compiled


def test_the_prices_of_joint_for_a_long_ladder(both_ways):
    """A plan would hide a difference in the last bit until it tipped a decision."""
    ladder = [{"name": f"r{n}", "bitrate": f"{333 * n} kbps", "cpu": "0.1 s"} for n in range(1, 10)]
    del ladder[-1]["cpu"]
    demand = {f"{site} news/r{n}": 1.1 * n for n in range(1, 10) for site in "AB"}
    sites = {"A": (5, 1), "B": (2, 1)}
    document = tiny(sites=sites, links={"A-B": 40}, ingress={"A": 70}, demand=demand, ladder=ladder)
    problem = Problem.of(read_scenario(document), 0.001)

    def search():
        with compiling.compiling_if_it_pays():
            search = Search(problem, DualPrices.open(problem, 1.0, 1.0))
            search.settle_prices(iter([True, True, False]).__next__)
            placed = search.placed(lambda: False)
        return placed.duals.resources.tolist(), placed.state.use.tolist()

    compiled, as_python = both_ways(search)
    assert as_python == compiled


def test_a_users_rule_is_called_and_its_failure_reported(both_ways, own_rules):
    @telcocdn.abr_rule
    def tiring(now):
        if len(now.throughputs_bps) == 3:
            raise ValueError(f"at a buffer of {now.buffer_s} s")
        return 0

    def failure():
        with pytest.raises(RunError, match="at a buffer of") as error:
            simulate(load_scenario("diamond", overrides=["viewing.abr=tiring"]), "cad")
        return str(error.value)

    compiled, as_python = both_ways(failure)
    assert as_python == compiled
