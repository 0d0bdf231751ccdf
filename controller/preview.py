"""The output of `controller --dry-run`: the rules for a first plan, with all equipment working."""

from collections.abc import Iterator

from controller.control.forecast import with_network_routing
from controller.rules.fabric import fabric_rules
from controller.rules.ofctl import rule_lines
from controller.rules.overlay import overlay_rules
from telcocdn.formats.inventory import Inventory
from telcocdn.model.outage import Outage, degraded
from telcocdn.planners import make_plan


def preview(inventory: Inventory) -> Iterator[str]:
    routed = with_network_routing(inventory, inventory.scenario)
    scenario = degraded(routed, Outage(caches=inventory.without_cache))
    routes = make_plan(scenario, inventory.planner).routes
    if not inventory.switches:
        yield f"# {inventory.describe_forwarding()}"
    else:
        compile_rules = overlay_rules if inventory.allotment else fabric_rules
        yield from rule_lines(inventory, compile_rules(inventory, routes))
