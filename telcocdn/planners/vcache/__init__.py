"""The `vcache` planner: Kuribayashi's lowest-cost placement of virtual caches.

docs/virtual-caches.md explains how we interpret the paper.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from telcocdn.formats.io.schema import Money, PositiveRate, PositiveSize, PositiveTime
from telcocdn.model.leases import Room
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.planners.distances import ways_from
from telcocdn.planners.vcache.accelerators import bring_within_reach
from telcocdn.planners.vcache.costs import Costs, Order, Terms
from telcocdn.planners.vcache.placement import place


def plan_vcache(
    scenario: Scenario,
    *,
    routing_price: Money = 0.001,
    circuit_price: Money = 0.001,
    storage_price: Money = 0.001,
    holding_time: PositiveTime | None = None,
    order: Order = "auto",
    restriction: Annotated[float, Field(ge=1, le=1e6)] = 1.0,
    throughput: PositiveRate | None = None,
    window: PositiveSize = 65536.0,
    accelerator_price: Money = 1.0,
    server_price: Money = 1.0,
) -> Plan:
    prices, remedies = (
        (routing_price, circuit_price, storage_price),
        (accelerator_price, server_price),
    )
    terms = Terms(*prices, holding_time, order, restriction, throughput, window, *remedies)
    costs, room = Costs.of(scenario, terms), Room.of(scenario)
    cached = place(costs, order, room)
    accelerated, _ = bring_within_reach(costs, terms, cached, room)
    stored, bill = np.array(cached.T, order="C"), costs.bill(cached)
    figures = {"network_cost": bill.network, "storage_cost": bill.storage}
    return Plan(
        stored,
        ways_from(costs.sources(cached).T),
        on_demand=stored,
        holding_s=holding_time or scenario.planning.period_s,
        figures=figures | ({"accelerators": int(accelerated.sum())} if throughput else {}),
    )
