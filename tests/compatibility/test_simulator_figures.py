"""The simulator gives a release's figures for its built-in scenarios."""

from telcocdn import load_scenario, simulate
from tests.compatibility.corrections import (
    checked_for_fill,
    checked_for_full_links,
    over_the_duration,
)
from tests.compatibility.documents import losses, read_json


def test_built_in_scenarios_give_the_same_metrics(release):
    found = []
    for name, case in read_json(release / "figures.json").items():
        scenario = load_scenario(name, overrides=case["overrides"])
        size = len(scenario.topology.sites), scenario.viewing.duration_s
        runs = simulate(scenario, list(case["metrics"])).runs
        for (planner, old), run in zip(case["metrics"].items(), runs, strict=True):
            new = over_the_duration(run["metrics"], scenario.viewing.duration_s)
            if run["model"] == "flows":
                kept = checked_for_full_links(old)
            else:
                kept = checked_for_fill(old, new, *size)
                kept |= {f"streamed_{rate}": old[rate] for rate in ("isp_bps", "ingress_bps")}
            found += losses(kept, new, f"{name}.{planner}")
    assert found == []
