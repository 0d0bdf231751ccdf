import pytest

from telcocdn.player.rules import RULES, PlayerState

LADDER = [100, 200, 400, 750]


def state(ladder, rung, throughputs, share):
    return PlayerState(ladder, rung, throughputs, share * 22, full_s=22, segment_s=3)


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_starts_where_the_session_asks(rule):
    assert RULES[rule](state(LADDER, 2, [], 0)) == 2


def test_fixed_ignores_the_network():
    assert RULES["fixed"](state(LADDER, 3, [1], 0)) == 3


@pytest.mark.parametrize(
    ("throughputs", "rung"),
    [
        ([50], 0),
        ([440], 1),  # 90% is 396
        ([450], 2),
        ([200, 2000], 1),  # the harmonic mean is 364
        ([1, 900, 900, 900, 900, 900], 3),  # the first is forgotten
    ],
)
def test_throughput(throughputs, rung):
    assert RULES["throughput"](state(LADDER, 0, throughputs, 0.5)) == rung


@pytest.mark.parametrize(
    ("share", "before", "after"),
    # Between 25% and 90% the map is 100 + 10 for each point.
    [(0.2, 3, 0), (0.95, 0, 3), (0.3, 0, 0), (0.4, 0, 1), (0.4, 2, 2), (0.3, 2, 1), (0.6, 0, 2)],
)
def test_buffer(share, before, after):
    assert RULES["buffer"](state(LADDER, before, [1], share)) == after


@pytest.mark.parametrize(
    ("level_s", "rung"), [(0, 0), (11.9, 0), (12.2, 1), (15, 2), (17, 3), (19, 4)]
)
def test_bola_on_the_example_of_its_paper(level_s, rung):
    """With 3 s segments and a 25 s buffer, V is 0.93.

    Scores are equal at V·3 s·(5 + (S₂v₁ - S₁v₂) / (S₂ - S₁)): at 12.0, 14.1, 16.1 and 18.1 s.
    """
    ladder = [331, 688, 1427, 2962, 6000]
    assert RULES["bola"](state(ladder, 2, [10_000], level_s / (25 - 3))) == rung


@pytest.mark.parametrize(("before", "after"), [(0, 1), (2, 2)])
def test_bola_climbs_no_higher_than_the_network_bears(before, after):
    assert RULES["bola"](state(LADDER, before, [250], 1)) == after
