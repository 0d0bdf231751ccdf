"""What a switch's group features say of it."""

import pytest

from controller.openflow.capabilities import limitations, read_capabilities
from controller.openflow.framework import ofp, parser


@pytest.mark.parametrize(
    ("types", "flags", "most", "lack"),
    [
        (0b1101, 0b11, 100, "has no weighted select groups"),
        (0b1111, 0b10, 100, "has no weighted select groups"),
        (0b1111, 0b01, 100, "cannot watch ports"),
        (0b1111, 0b11, 2, "has room for 2 select groups"),
    ],
)
def test_a_missing_ability_is_named(types, flags, most, lack):
    actions = 1 << ofp.OFPAT_OUTPUT | 1 << ofp.OFPAT_PUSH_VLAN | 1 << ofp.OFPAT_SET_FIELD
    features = parser.OFPGroupFeaturesStats(types, flags, [most] * 4, [actions] * 4)
    (named,) = limitations(read_capabilities(features), 15)
    assert named.startswith(lack)
