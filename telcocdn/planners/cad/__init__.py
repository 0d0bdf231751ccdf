"""The `cad` planner: Diab and Hefeeda's greedy placement, transcoding and routing.

This is Algorithm 1 of their paper. docs/planners.md explains how we interpret it.
"""

from typing import Annotated

from pydantic import AfterValidator

from telcocdn.model.plan import Plan, Ways
from telcocdn.model.scenario import Scenario
from telcocdn.planners.cad.distribution import Distributor
from telcocdn.planners.cad.storage import fill_storage, rank_by_value
from telcocdn.plugins import load_plugin
from telcocdn.progress import announced


def _known_objective(name: str) -> str:
    load_plugin("objective", name)
    return name


def plan_cad(
    scenario: Scenario,
    *,
    transcoding: bool = True,
    objective: Annotated[str, AfterValidator(_known_objective)] = "mlu",
) -> Plan:
    ranking = rank_by_value(scenario)
    stored = fill_storage(scenario, ranking)
    distributor = Distributor(scenario, stored, load_plugin("objective", objective)(), transcoding)
    for site, order in announced("Serving each site's demand", [*enumerate(ranking)]):
        unserved = ~stored[site, order] & (scenario.demand_bps[site, order] > 0)
        distributor.serve(site, order[unserved])
    return Plan(stored, Ways.join(distributor.ways), distributor.routes)
