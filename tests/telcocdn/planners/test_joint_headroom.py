"""`joint` for viewers who adapt: it keeps half of each link free, where links are scarce."""

import pytest

from telcocdn import load_scenario, make_plan, simulate
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.model.loads import compute_loads
from tests.support.scenarios import tiny


def from_peer_mbps(link_mbps, abr, **options):
    """B wants 16 Mbps of what A stores, and has an ingress link of its own."""
    document = tiny(
        sites={"A": (4, 0), "B": (0, 0)},
        links={"A-B": link_mbps},
        ingress={"A": 1000, "B": 1000},
        demand={"A news/high": 4, "B news/high": 16},
        viewing={"abr": abr},
        planners={"joint": options},
    )
    scenario = read_scenario(document)
    return compute_loads(scenario, make_plan(scenario)).traffic_bps[0, 1] / 1e6


@pytest.mark.parametrize(
    ("link_mbps", "abr", "options", "mbps"),
    [
        (20, "fixed", {}, 16),
        (20, "bola", {"internal_cost": 0.001}, 10),
        (20, "bola", {"headroom": 0}, 16),
        (20, "fixed", {"headroom": 0.4, "internal_cost": 0.001}, 12),
        (1000, "bola", {}, 16),
    ],
)
def test_the_origin_takes_over_what_would_use_up_the_headroom(link_mbps, abr, options, mbps):
    assert from_peer_mbps(link_mbps, abr, **options) == pytest.approx(mbps)


@pytest.mark.thorough
def test_on_the_congested_scenario_headroom_raises_the_score_above_the_baseline_s():
    def scores(seed):
        tight = "planners.tight={use: joint, headroom: 0}"
        scenario = load_scenario("congested", overrides=[f"seed={seed}", tight])
        return [row["qoe"] for row in simulate(scenario, "joint,rcdn,tight").rows()]

    joint, rcdn, tight = map(sum, zip(scores(1), scores(2), strict=True))
    assert joint > max(rcdn, tight)
