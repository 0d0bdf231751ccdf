"""The baseline, planners' options, and plugging in a planner or an objective."""

import numpy as np
import pytest

from telcocdn import InputError, RunError, load_scenario, make_plan, plugins, simulate
from telcocdn.model.plan import Plan, Way, Ways, WeightedPath
from tests.support.scenarios import planned, triangle


def test_rcdn_gives_all_storage_to_lru_and_uses_shortest_paths():
    plan = planned(triangle(), "rcdn")
    assert plan["cooperative"]
    assert plan["sites"] == {
        "A": {"stored": [], "serve": {}, "lru": "4 MB"},
        "B": {"stored": [], "serve": {}},
        "C": {"stored": [], "serve": {}},
    }
    assert [route["paths"] for route in plan["routes"]] == [
        [{"via": ["origin", "A"], "share": 1}],
        [{"via": ["origin", "A", "B"], "share": 1}],
    ]


def test_a_scenario_can_name_a_variant_of_a_planner():
    document = triangle(planners={"plain": {"use": "cad", "transcoding": "off"}})
    assert planned(document, "plain")["planner"] == "plain"
    assert planned(document, "plain")["metrics"]["bps_by_source"]["transcoded"] == 0
    assert planned(document, "cad")["metrics"]["bps_by_source"]["transcoded"] == 2e6


@pytest.mark.parametrize(
    ("planners", "message"),
    [
        ({"cad": {"transcode": False}}, "planners.cad: unknown key .* did you mean 'transcoding'"),
        ({"cad": {"transcoding": "maybe"}}, "planners.cad.transcoding: should be a valid boolean"),
        ({"cad": {"objective": "dely"}}, "planners.cad.objective: .* did you mean 'delay'"),
        ({"rcdn": {"transcoding": False}}, "planners.rcdn: unknown key 'transcoding'"),
        ({"mine": {"use": "cadd"}}, "planners.mine: unknown planner 'cadd'; did you mean 'cad'"),
    ],
)
def test_wrong_options_are_refused_whichever_planner_runs(planners, message):
    with pytest.raises(InputError, match=message):
        planned(triangle(planners=planners), "cad")


ENTRY_POINTS = f"""
[telcocdn.planners]
first = {__name__}:store_first
liar = {__name__}:fetch_what_nobody_stores
lost = {__name__}:route_over_no_link

[telcocdn.objectives]
detour = {__name__}:AvoidFirstLink
"""


def store_first(scenario, *, count: int):
    stored = np.zeros(scenario.demand_bps.shape, dtype=bool)
    stored[0, :count] = True
    return Plan(stored)


def fetch_what_nobody_stores(scenario):
    return Plan(store_first(scenario, count=0).stored, Ways.of([Way(1, 0, source=2)]))


def route_over_no_link(scenario):
    routes = {(3, 1): (WeightedPath((3, 1), 1.0),)}
    return Plan(store_first(scenario, count=0).stored, routes=routes)


class AvoidFirstLink:
    def link_costs(self, arcs, free_bps, rate_bps):
        return np.where(np.arange(len(free_bps)) == 0, 100.0, 1.0)

    def score(self, arcs, load_bps):
        return load_bps[0]


@pytest.fixture
def installed(write, tmp_path, monkeypatch):
    write("mine-1.dist-info/METADATA", "Name: mine\nVersion: 1\n")
    write("mine-1.dist-info/entry_points.txt", ENTRY_POINTS)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.usefixtures("installed")
class TestPlugIns:
    def test_a_planner_gets_typed_options_and_default_routes(self):
        plan = planned(triangle(planners={"first": {"count": "1"}}), "first")
        assert plan["sites"]["A"]["stored"] == ["news/high"]
        assert [route["dst"] for route in plan["routes"]] == ["A", "B"]

    def test_a_required_option_is_asked_for(self):
        with pytest.raises(InputError, match=r"planners\.first\.count: missing"):
            planned(triangle(), "first")

    def test_a_plan_past_a_limit_is_refused(self):
        with pytest.raises(RunError, match="site A: needs 6 MB of storage and has 4 MB"):
            planned(triangle(planners={"first": {"count": 2}}), "first")

    @pytest.mark.parametrize(
        ("planner", "fault"),
        [("liar", "C does not store news/high"), ("lost", "no link from origin to B")],
    )
    def test_a_faulty_plan_is_blamed_on_its_planner(self, planner, fault):
        with pytest.raises(RunError, match=f"'{planner}' made a faulty plan:\n.*{fault}"):
            planned(triangle(), planner)

    def test_an_objective_steers_cad(self):
        # Of B's 12 Mbps, the 10 that fit now go round by C.
        paths = planned(triangle(planners={"cad": {"objective": "detour"}}))["routes"][0]["paths"]
        assert paths[0] == {"via": ["A", "C", "B"], "share": pytest.approx(10 / 12, abs=1e-5)}


NOTHING = np.zeros((4, 4), dtype=bool)


@pytest.mark.parametrize(
    ("plan", "fault"),
    [
        (None, "expected a Plan, not NoneType"),
        (Plan(NOTHING.tolist()), "stored: .* 4 × 4 booleans"),
        (Plan(NOTHING[1:]), "stored: .* 4 × 4 booleans"),
        (Plan(NOTHING, [Way(0, 0, 4)]), "ways: expected Ways"),
        (Plan(NOTHING, Ways.of([Way(0, 0, -1)])), "source must be from 0 to 4, not -1"),
        (Plan(NOTHING, Ways.of([Way(0, 1, 4, 4)])), "transcode_at must be from -1 to 3, not 4"),
        (Plan(NOTHING, lru_bytes={1: -5}), "lru_bytes: "),
        (Plan(NOTHING, lru_bytes={"west": 5}), "lru_bytes: "),
        (Plan(NOTHING, routes={(-1, 0): (WeightedPath((-1, 0), 1),)}), "routes: "),
        (Plan(NOTHING, routes={(4, 0): (4, 0)}), "routes: "),
    ],
)
def test_a_misshapen_plan_is_refused(monkeypatch, plan, fault):
    monkeypatch.setitem(plugins._own_planners, "odd", lambda scenario: plan)
    with pytest.raises(RunError, match=fault):
        make_plan(load_scenario("diamond"), "odd")


@pytest.mark.parametrize(
    "array",
    [lambda s: s.demand_bps, lambda s: s.catalog.size_bytes, lambda s: s.topology.arcs.delay_s],
)
def test_a_planner_cannot_change_the_scenario_for_the_next(monkeypatch, array):
    monkeypatch.setitem(plugins._own_planners, "odd", lambda scenario: array(scenario).fill(0))
    with pytest.raises(ValueError, match="read-only"):
        make_plan(load_scenario("diamond"), "odd")


@pytest.mark.parametrize("call", [make_plan, simulate])
def test_arguments_of_the_wrong_kind_are_named(call):
    with pytest.raises(InputError, match="Scenario from load_scenario, not str"):
        call("diamond", "cad")
    with pytest.raises(InputError, match="give planners by name"):
        call(load_scenario("diamond"), print)
