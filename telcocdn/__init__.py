"""Plan, enforce and measure video caching inside an ISP's network.

The names in `__all__` are the public API. They load on first use, so that the caches and viewers,
which import parts of this package, start without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from telcocdn.errors import InputError, RunError, TelcoCDNError

if TYPE_CHECKING:
    from telcocdn.eviction.policy import EvictionPolicy, eviction_policy
    from telcocdn.formats.scenario.loader import load_scenario
    from telcocdn.model.plan import Plan, Way, Ways, WeightedPath
    from telcocdn.model.scenario import Scenario
    from telcocdn.planners import make_plan
    from telcocdn.player.plugin import abr_rule
    from telcocdn.player.rules import PlayerState
    from telcocdn.plugins import planner
    from telcocdn.results import Results, load_results
    from telcocdn.simulator import simulate

__all__ = [
    "EvictionPolicy",
    "InputError",
    "Plan",
    "PlayerState",
    "Results",
    "RunError",
    "Scenario",
    "TelcoCDNError",
    "Way",
    "Ways",
    "WeightedPath",
    "abr_rule",
    "eviction_policy",
    "load_results",
    "load_scenario",
    "make_plan",
    "planner",
    "simulate",
]

_HOMES = {
    "EvictionPolicy": "eviction.policy",
    "Plan": "model.plan",
    "PlayerState": "player.rules",
    "Results": "results",
    "Scenario": "model.scenario",
    "Way": "model.plan",
    "Ways": "model.plan",
    "WeightedPath": "model.plan",
    "abr_rule": "player.plugin",
    "eviction_policy": "eviction.policy",
    "load_results": "results",
    "load_scenario": "formats.scenario.loader",
    "make_plan": "planners",
    "planner": "plugins",
    "simulate": "simulator",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'telcocdn' has no attribute {name!r}")
        return getattr(import_module(f"telcocdn.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
