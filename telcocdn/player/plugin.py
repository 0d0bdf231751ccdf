"""Adaptation rules by name: the built-in ones, and those that users register."""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from telcocdn.errors import InputError, RunError, unknown
from telcocdn.player.rules import RULES, PlayerState
from telcocdn.plugins import describe_failure, load_plugin, plugin_names, register

Rule = Callable[[PlayerState], int]
_Rule = TypeVar("_Rule", bound=Rule)


def abr_rule(function: _Rule) -> _Rule:
    """Register a function from a player's state to a rung as a rule, under the function's name."""
    if function.__name__ in RULES:
        raise InputError(f"there is a rule {function.__name__!r} already; choose another name")
    register("rule", function.__name__, function)
    return function


def find_rule(name: str) -> Rule:
    """Return a rule. A user's own raises RunError if it fails, or returns what is no rung."""
    if name in RULES:
        return RULES[name]
    if name not in plugin_names("rule"):
        error = unknown("adaptation rule", name, [*RULES, *plugin_names("rule")])
        raise InputError(f"{error} (a rule of your own needs --plugin FILE.py)")
    own = load_plugin("rule", name)

    def checked(now: PlayerState) -> int:
        try:
            chosen = own(now)
        except Exception as failure:
            raise RunError(f"the rule {name!r} failed:\n{describe_failure(failure)}") from None
        with suppress(TypeError):
            if 0 <= (rung := operator.index(chosen)) < len(now.ladder_bps):
                return rung
        top = len(now.ladder_bps) - 1
        raise RunError(f"the rule {name!r} returned {chosen!r:.60}, and not a rung from 0 to {top}")

    return checked
