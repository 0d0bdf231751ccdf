"""The demand forecast: the scenario that the planner is given, from what the caches measured."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from telcocdn.formats.http.cache_keys import tenant_key
from telcocdn.formats.http.measured_demand import MeasuredDemand
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.inventory.schema import Mode
from telcocdn.model.routing import PathRule, Routing
from telcocdn.model.scenario import STATED, Scenario
from telcocdn.model.variation import Variation


def forecast(
    inventory: Inventory, measured: Sequence[MeasuredDemand], out_for_s: Mapping[int, float]
) -> Scenario:
    """Take the mean over the history. For time that no cache observed, take the scenario's demand.

    The demand of a cache that is out fades, as other caches count its viewers by now.
    """
    scenario = with_network_routing(inventory, inventory.scenario)
    catalog, history_s = scenario.catalog, scenario.planning.history_s
    numbers = _numbers(inventory)
    watched_s = np.zeros(scenario.demand_bps.shape)
    for site, answer in enumerate(measured):
        for manifest, ladder in answer.watched_s.items():
            for name, video_s in ladder.items():
                if (number := numbers.get((manifest, name))) is not None:
                    watched_s[site, number] = video_s
    observed = np.minimum([answer.observed_s / history_s for answer in measured], 1)
    demand = watched_s * catalog.bitrate_bps / history_s
    demand += scenario.demand_bps * np.round(1 - observed[:, None], 3)
    for site, out_s in out_for_s.items():
        demand[site] *= max(1 - out_s / history_s, 0)
    planning = scenario.planning
    if observed.mean() > 0.5 and not planning.is_forecast:
        planning = replace(planning, demand="forecast")
    elif not (planning.is_forecast or inventory.demand_is_known):
        planning = replace(planning, demand=STATED)
    return replace(scenario, demand_bps=demand, planning=planning, variation=Variation(), faults=())


def _numbers(inventory: Inventory) -> dict[tuple[str, str], int]:
    """Return each representation's number, by the names under which caches may report it."""
    catalog, numbers = inventory.scenario.catalog, dict[tuple[str, str], int]()
    owners = {video: each.name for each in inventory.scenario.tenants for video in each.videos}
    for number, (video, rep) in enumerate(catalog.entries):
        path, owner = inventory.manifest_path(video), owners.get(int(catalog.video[number]), "")
        numbers.setdefault((path, rep.name), number)  # Its tenant may have no origin of its own.
        numbers[tenant_key(owner, path), rep.name] = number
    return numbers


def with_network_routing(inventory: Inventory, scenario: Scenario) -> Scenario:
    """Tell the planner which paths the network chooses: all, those from the origin, or none."""
    if inventory.forwarding is Mode.FABRIC:
        return scenario
    own: PathRule = "ecmp" if inventory.routing == "ecmp" else "shortest"
    between_sites = own if inventory.forwarding is Mode.NONE else "planned"
    return replace(scenario, routing=Routing(between_sites, own))
