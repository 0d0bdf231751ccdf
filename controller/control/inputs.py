"""What plans are made from: the scenario, and the caches' real sizes and measured demand."""

import hashlib
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

import numpy as np

from controller.caches.client import CacheClient
from controller.state.records import Inputs, Resources
from telcocdn.formats.http.measured_demand import MeasuredDemand
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.scenario.loader import scenario_document
from telcocdn.model.catalog import Catalog
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import SIZE

_ONLY_FOR_EXPERIMENTS = "variation", "viewing", "faults"


def scenario_digest(inventory: Inventory) -> str:
    """Hash what the planner is told. Machines may differ in the last digits of the demand."""
    scenario = inventory.scenario
    document = scenario_document(replace(scenario, demand_bps=np.zeros_like(scenario.demand_bps)))
    parts = [value for key, value in document.items() if key not in _ONLY_FOR_EXPERIMENTS]
    parts += [
        inventory.forwarding,
        inventory.routing,
        inventory.demand_is_known,
        [*inventory.caches],
    ]
    digest = hashlib.sha256(json.dumps(parts, default=str, sort_keys=True).encode())
    digest.update(scenario.demand_bps.astype("<f4").tobytes())
    return digest.hexdigest()[:20]


def current_inputs(
    scenario: Scenario, digest: str, caches: Mapping[int, CacheClient], last: Inputs
) -> Inputs:
    """Return the inputs as they are now. A cache that has not answered is taken to be as it was."""
    differing = {}
    for site, cache in caches.items():
        stated, real = scenario.topology.sites[site], last.caches.get(cache.name)
        with suppress(KeyError, ValueError):
            cores = cache.status.get("cores", stated.cores)  # Version 0.1.0 does not say.
            real = Resources(storage_bytes=cache.status["storage_bytes"], cores=cores)
        if real and not (
            math.isclose(real.storage_bytes, stated.storage_bytes, abs_tol=1)
            and math.isclose(real.cores, stated.cores)
        ):
            differing[cache.name] = real
    return Inputs(scenario=digest, caches=differing)


def with_real_sizes(scenario: Scenario, inputs: Inputs | None) -> Scenario:
    if not (inputs and (real := inputs.caches)):
        return scenario
    sites = tuple(
        replace(site, **real[site.name].model_dump()) if site.name in real else site
        for site in scenario.topology.sites
    )
    return replace(scenario, topology=replace(scenario.topology, sites=sites))


def demand_by_site(caches: Mapping[int, CacheClient], sites: int) -> list[MeasuredDemand]:
    """Return what each site has measured. Where there is no cache, others count the viewers."""
    elsewhere = MeasuredDemand(observed_s=fmean(each.demand.observed_s for each in caches.values()))
    return [caches[site].demand if site in caches else elsewhere for site in range(sites)]


def repackaged(old: Catalog, new: Catalog) -> list[str]:
    """Return the videos whose length or bitrates have changed."""
    before, after = (
        {
            v.name: (v.duration_s, [rep.bitrate_bps for rep in v.representations])
            for v in each.videos
        }
        for each in (old, new)
    )
    return [name for name, shape in after.items() if before.get(name, shape) != shape]


def differences(scenario: Scenario, inputs: Inputs | None) -> list[str]:
    """Return a sentence for each option of a cache that the scenario has otherwise."""
    found = []
    for site in scenario.topology.sites:
        if real := inputs.caches.get(site.name) if inputs else None:
            options = {
                "storage": [SIZE.rounded(real.storage_bytes), SIZE.rounded(site.storage_bytes)],
                "cores": [f"{real.cores:g}", f"{site.cores:g}"],
            }
            found += [
                f"cache {site.name} has --{option} {has} where the scenario says {said}; "
                f"plans use {has}"
                for option, (has, said) in options.items()
                if has != said
            ]
    return found
