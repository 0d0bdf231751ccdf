"""The `hashed` planner: all sites' storage as one pool, shared out by consistent hashing."""

from dataclasses import replace
from typing import Annotated

from pydantic import Field

from telcocdn.formats.io.schema import Fraction, PositiveTime
from telcocdn.model.plan import Plan, Pool
from telcocdn.model.scenario import Scenario
from telcocdn.planners.reactive import plan_origin, whole_storage, with_eviction


def plan_hashed(
    scenario: Scenario,
    *,
    front: Annotated[Fraction, Field(lt=1)] = 0.0,
    transcoding: bool = True,
    eviction: str = "lfu",
    half_life: PositiveTime | None = None,
) -> Plan:
    """Each segment has one home, through which all sites get it."""
    plan = with_eviction(scenario, plan_origin(scenario), eviction, half_life)
    return replace(plan, lru_bytes=whole_storage(scenario), pool=Pool(front, transcoding))
