"""The causes of traffic from the origin, as results spell them."""

CAUSES = ("first_sight", "evicted", "not_cacheable", "peer_failed", "fill")
