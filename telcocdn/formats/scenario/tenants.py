"""The reader and writer of a scenario's `tenants` block: content providers and their leases."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field

from telcocdn.errors import InputError, at, unknown
from telcocdn.formats.io.schema import Block, Name, check_unique, validate
from telcocdn.formats.scenario.topology import Storage
from telcocdn.model.catalog import Catalog
from telcocdn.model.scenario import Tenant
from telcocdn.model.units import SIZE

MAX_TENANTS = 200


class _Tenant(Block):
    name: Name
    lease: Storage | None = None
    videos: list[Name] = []
    """Empty for a provider that has only live channels."""


class _Listed(Block):
    tenants: list[_Tenant] = Field(max_length=MAX_TENANTS)


class _Even(Block):
    generator: Literal["even"]
    count: int = Field(ge=1, le=MAX_TENANTS)
    lease: Storage


def read_tenants(data: object, catalog: Catalog) -> tuple[Tenant, ...]:
    if data == []:
        return ()
    sizes = np.bincount(catalog.video, catalog.size_bytes)

    def tenant(name: str, lease: Storage | None, videos: Sequence[int]) -> Tenant:
        lease_bytes = lease.bytes_of(float(sizes[list(videos)].sum())) if lease else 0.0
        return Tenant(name, lease_bytes, tuple(videos))

    if isinstance(data, dict):
        even = validate(_Even, data, "tenants")
        if even.count > len(sizes):
            raise InputError(f"tenants.count: the catalog has only {len(sizes)} videos")
        return tuple(
            tenant(f"tenant{number + 1}", even.lease, range(number, len(sizes), even.count))
            for number in range(even.count)
        )
    listed = validate(_Listed, {"tenants": data}).tenants
    with at("tenants"):
        check_unique("tenant", [each.name for each in listed])
        check_unique("video", [name for each in listed for name in each.videos])
    numbers = {video.name: number for number, video in enumerate(catalog.videos)}
    for position, each in enumerate(listed):
        if each.videos and not each.lease:
            raise InputError(f"tenants[{position}].lease: missing; add it")
        if each.lease and not each.videos and each.lease.bytes_of(0):
            raise InputError(f"tenants[{position}].videos: is empty; add an entry, or drop `lease`")
        for name in (name for name in each.videos if name not in numbers):
            with at(f"tenants[{position}].videos"):
                raise unknown("video", name, numbers)
    return tuple(tenant(t.name, t.lease, [numbers[name] for name in t.videos]) for t in listed)


def tenants_document(tenants: Sequence[Tenant], catalog: Catalog) -> list[dict[str, Any]]:
    return [
        {
            "name": tenant.name,
            "lease": SIZE.exact(tenant.lease_bytes),
            "videos": [catalog.videos[number].name for number in tenant.videos],
        }
        for tenant in tenants
    ]
