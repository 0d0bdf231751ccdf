"""What plans are made from: the scenario, and the caches' real sizes and measured demand."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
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
_WELL_USED = 0.95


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
    scenario: Scenario, digest: str, caches: Mapping[int, Sequence[CacheClient]], last: Inputs
) -> Inputs:
    """Return the inputs as they are now. A cache that has not answered is taken to be as it was."""
    differing, servers = {}, {}
    for site, clients in caches.items():
        stated, weight = scenario.topology.sites[site], sum(c.entry.weight for c in clients)
        known = []
        for cache in clients:
            has, share = last.servers.get(cache.name), cache.entry.weight / weight
            with suppress(KeyError, ValueError):
                cores = cache.status.get("cores", stated.cores * share)  # 0.1.0 does not say.
                has = Resources(storage_bytes=cache.status["storage_bytes"], cores=cores)
            if has:
                known.append((share, has))
            if has and len(clients) > 1:
                servers[cache.name] = has
        real = _pooled(known) if known else last.caches.get(stated.name)
        if real and not (
            math.isclose(real.storage_bytes, stated.storage_bytes, abs_tol=len(clients))
            and math.isclose(real.cores, stated.cores, rel_tol=1e-5)
        ):
            differing[stated.name] = real
    return Inputs(scenario=digest, caches=differing, servers=servers)


def _pooled(servers: Sequence[tuple[float, Resources]]) -> Resources:
    """Return a site's size from some servers' shares and sizes, taking the rest to be like them.

    The hash fills servers by weight, so the site is full when the first of them is.
    """
    return Resources(
        storage_bytes=min(round(has.storage_bytes / share) for share, has in servers),
        cores=round(sum(has.cores for _, has in servers) / sum(share for share, _ in servers), 6),
    )


def with_real_sizes(scenario: Scenario, inputs: Inputs | None) -> Scenario:
    if not (inputs and (real := inputs.caches)):
        return scenario
    sites = tuple(
        replace(site, **real[site.name].model_dump()) if site.name in real else site
        for site in scenario.topology.sites
    )
    return replace(scenario, topology=replace(scenario.topology, sites=sites))


def demand_by_site(
    scenario: Scenario, caches: Mapping[int, Sequence[CacheClient]]
) -> list[MeasuredDemand]:
    """Return what each site has measured. Where there is no cache, others count the viewers."""
    history_s = scenario.planning.history_s
    measured = {site: _summed(clients, history_s) for site, clients in caches.items()}
    elsewhere = MeasuredDemand(observed_s=fmean(each.observed_s for each in measured.values()))
    return [measured.get(site, elsewhere) for site in range(scenario.topology.origin)]


def _summed(servers: Sequence[CacheClient], history_s: float) -> MeasuredDemand:
    """Add up a site's demand. A dead server's fades, as its siblings count its viewers by now."""
    if len(servers) == 1:
        return servers[0].demand
    # The forecast does the fading for the time in which the whole site is out.
    until_s = max(each.answered_at_s for each in servers)
    watched_s: dict[str, dict[str, float]] = {}
    for server in servers:
        out_s = until_s - server.answered_at_s if server.healthy is False else 0
        kept = max(1 - out_s / history_s, 0)
        for manifest, ladder in server.demand.watched_s.items():
            total = watched_s.setdefault(manifest, {})
            for name, video_s in ladder.items():
                total[name] = total.get(name, 0) + kept * video_s
    observed_s = max(each.demand.observed_s for each in servers)
    return MeasuredDemand.model_construct(observed_s=observed_s, watched_s=watched_s)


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


def differences(inventory: Inventory, inputs: Inputs | None) -> Iterator[str]:
    """Yield a sentence for each size that the scenario has otherwise, or that goes unused."""
    if not inputs:
        return
    for number, caches in inventory.caches.items():
        site = inventory.scenario.topology.sites[number]
        if real := inputs.caches.get(site.name):
            options = {
                "storage": [SIZE.rounded(real.storage_bytes), SIZE.rounded(site.storage_bytes)],
                "cores": [f"{real.cores:g}", f"{site.cores:g}"],
            }
            owner = f"the servers at {site.name} give" if caches[1:] else f"cache {site.name} has"
            yield from (
                f"{owner} --{option} {has} where the scenario says {said}; plans use {has}"
                for option, (has, said) in options.items()
                if has != said
            )
        sizes = [has.storage_bytes for c in caches if (has := inputs.servers.get(c.label))]
        usable_bytes = (real or site).storage_bytes
        if usable_bytes < _WELL_USED * sum(sizes):
            yield (
                f"plans can use only {SIZE.rounded(usable_bytes)} of the "
                f"{SIZE.rounded(sum(sizes))} at {site.name}; give its servers a `weight` in "
                "proportion to their storage"
            )
