import pytest

from clients.abr import RULES, Situation

LADDER = [100, 200, 400, 750]


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_starts_where_the_session_asks(rule):
    assert RULES[rule](Situation(LADDER, 2, [], 0)) == 2


def test_fixed_ignores_the_network():
    assert RULES["fixed"](Situation(LADDER, 3, [1], 0)) == 3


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
    assert RULES["throughput"](Situation(LADDER, 0, throughputs, 0.5)) == rung


@pytest.mark.parametrize(
    ("share", "before", "after"),
    # Between 25% and 90% the map is 100 + 10 for each point.
    [(0.2, 3, 0), (0.95, 0, 3), (0.3, 0, 0), (0.4, 0, 1), (0.4, 2, 2), (0.3, 2, 1), (0.6, 0, 2)],
)
def test_buffer(share, before, after):
    assert RULES["buffer"](Situation(LADDER, before, [1], share)) == after
