"""Each tenant's metrics in a run: its lease, what it held, and where its bytes came from."""

from collections.abc import Mapping
from typing import Any

from telcocdn.model.delivery import SOURCES
from telcocdn.model.scenario import Tenant


def tenant_figures(
    tenant: Tenant, held_bytes: float, by_source: Mapping[str, int]
) -> dict[str, Any]:
    return {
        "tenant": tenant.name,
        "lease_bytes": tenant.lease_bytes,
        "held_bytes": held_bytes,
        "delivered_bytes": sum(by_source.values()),
        **{f"{source}_bytes": by_source[source] for source in SOURCES},
    }
