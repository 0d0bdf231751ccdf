"""The simulator gives a release's figures for its built-in scenarios."""

from telcocdn import load_scenario, simulate
from tests.compatibility.documents import losses, read_json


def test_built_in_scenarios_give_the_same_metrics(release):
    figures, today = read_json(release / "figures.json"), {}
    for name, case in figures.items():
        results = simulate(load_scenario(name, overrides=case["overrides"]), list(case["metrics"]))
        today[name] = case | {"metrics": {run["planner"]: run["metrics"] for run in results.runs}}
    assert losses(figures, today) == []
