"""Adaptation rules that users register."""

import numpy as np
import pytest

from telcocdn import InputError, PlayerState, RunError, abr_rule
from telcocdn.player.plugin import find_rule

NOW = PlayerState([1, 2, 3], 1, [], 0, 4, 2)

pytestmark = pytest.mark.usefixtures("own_rules")


def returning(value):
    @abr_rule
    def mine(now):
        return value

    return find_rule("mine")


def test_a_numpy_integer_is_a_rung():
    rung = returning(np.int32(2))(NOW)
    assert (rung, type(rung)) == (2, int)


@pytest.mark.parametrize("value", [None, -1, 3, 1.0, "1", np.array([0, 1]), np.array([0.5])])
def test_what_is_no_rung_is_an_error(value):
    with pytest.raises(RunError, match=r"the rule 'mine' returned .*, and not a rung from 0 to 2"):
        returning(value)(NOW)


def test_an_exception_shows_the_rules_own_line():
    @abr_rule
    def hasty(now):
        return now.throughputs_bps[-1]

    with pytest.raises(RunError, match=r"(?s)'hasty' failed.*throughputs_bps\[-1\].*IndexError"):
        find_rule("hasty")(NOW)


def test_a_misspelt_name_gets_a_suggestion():
    returning(0)
    with pytest.raises(InputError, match=r"did you mean 'mine'.*--plugin FILE"):
        find_rule("mien")


def test_a_built_in_name_cannot_be_taken():
    def bola(now):
        return 0

    with pytest.raises(InputError, match="choose another name"):
        abr_rule(bola)


def test_a_package_registers_a_rule_as_an_entry_point(write, monkeypatch, tmp_path):
    write("packaged_rule.py", "def top(now):\n    return len(now.ladder_bps) - 1\n")
    write("rule-1.dist-info/METADATA", "Name: rule\nVersion: 1\n")
    write("rule-1.dist-info/entry_points.txt", "[telcocdn.rules]\ngreedy = packaged_rule:top\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert find_rule("greedy")(NOW) == 2
