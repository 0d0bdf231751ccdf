"""A switch's capabilities, read from its features, and the limitations that follow."""

from typing import Any

from controller.openflow.framework import ofp
from controller.rules.tables import Capabilities


def read_capabilities(group_features: Any | None) -> Capabilities:
    """Take the body of the reply to a group features request, or None if the switch refused it."""
    fails_over = bool(group_features and group_features.types >> ofp.OFPGT_FF & 1)
    if not group_features or not group_features.types >> ofp.OFPGT_SELECT & 1:
        return Capabilities(groups=0, fails_over=fails_over)
    actions, flags = group_features.actions[ofp.OFPGT_SELECT], group_features.capabilities
    needed = ofp.OFPAT_OUTPUT, ofp.OFPAT_PUSH_VLAN, ofp.OFPAT_SET_FIELD
    usable = flags & ofp.OFPGFC_SELECT_WEIGHT and all(actions >> each & 1 for each in needed)
    return Capabilities(
        groups=group_features.max_groups[ofp.OFPGT_SELECT] if usable else 0,
        watches=bool(flags & ofp.OFPGFC_SELECT_LIVENESS),
        fails_over=fails_over,
    )


def limitations(capabilities: Capabilities, sites: int) -> list[str]:
    lacks = {
        "has no weighted select groups that push VLAN tags, so routes from it take their "
        "heaviest path": not capabilities.groups,
        f"has room for {capabilities.groups} select groups, so further routes from it take their "
        "heaviest path": 0 < capabilities.groups < sites,
        "cannot watch ports, so only the controller takes its traffic off a dead link": (
            capabilities.groups and not capabilities.watches
        ),
    }
    return [text for text, lacking in lacks.items() if lacking]
