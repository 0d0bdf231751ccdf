"""What `simulate` and the reader of results refuse."""

import json

import pytest

import telcocdn as api


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("demand.viewers=1000000", "viewers at once"),
        ("demand.viewers=100000", "requests"),
        ("planning.period=10 s", "plans"),
        ("catalog.segment=10 ms", "segments"),
    ],
)
def test_a_scenario_past_a_limit_is_refused(change, cause, telcocdn):
    outcome = telcocdn("simulate", "cad-paper", "--set", change)
    assert outcome.status == 2
    assert cause in outcome.err


def test_a_run_without_viewers_has_a_report(telcocdn):
    assert telcocdn("simulate", "att-east", "--set", "demand.viewers=0").status == 0
    rows = api.load_results("out/simulate").rows()
    assert [(row["segments"], row["buffer_segments"]) for row in rows] == [(0, None)] * 3


@pytest.fixture(scope="module")
def results_text(tmp_path_factory):
    report = api.simulate(api.load_scenario("diamond"), "cad").save(tmp_path_factory.mktemp("out"))
    return report.with_name("results.json").read_text()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda results: results.update(version=99), "version"),
        (lambda results: results["runs"][0]["metrics"].pop("mlu"), "mlu"),
        (lambda results: results["runs"][0]["links"][0].update(to="nowhere"), "nowhere"),
        (lambda results: results["runs"][0]["series"]["buffer_segments"].pop(), "length"),
    ],
)
def test_damaged_results_are_refused(damage, cause, results_text, write):
    damage(results := json.loads(results_text))
    with pytest.raises(api.InputError, match=f"(?s)results.json.*{cause}"):
        api.load_results(write("results.json", results))
