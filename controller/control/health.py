"""The controller's one verdict on the deployment, with its reasons."""

from collections.abc import Collection, Iterator
from enum import StrEnum
from typing import NamedTuple
from urllib.parse import urlsplit

from controller.caches.client import CacheClient
from controller.control.inputs import differences
from controller.control.loop import ControlLoop
from controller.forwarding import LinkState, Survey
from telcocdn.cli.options import is_loopback
from telcocdn.formats.inventory.schema import Mode
from telcocdn.model.outage import without_links
from telcocdn.model.topology import Ends, Topology

_BY_SPANNING_TREE = LinkState.BLOCKED, LinkState.SILENT, LinkState.UNVERIFIED
"""Open vSwitch does not report a blocked port, so its link only shows no probes."""


class Health(StrEnum):
    """The verdict, as `/status` spells it."""

    HEALTHY = "healthy"
    DEGRADED = "degraded"
    """Viewers are served, but something needs attention."""
    DOWN = "down"
    """No cache can serve viewers."""


class Verdict(NamedTuple):
    """The health, the reasons why it is not better, and what is worth knowing besides."""

    health: Health
    reasons: list[str]
    warnings: list[str]


def judge(loop: ControlLoop | None, own_problems: list[str]) -> Verdict:
    """Judge a leader's deployment, or a standby, which knows only of its own problems."""
    if not loop:
        return Verdict(Health.DEGRADED if own_problems else Health.HEALTHY, own_problems, [])
    survey, state = loop.forwarding.survey(), loop.store.state
    dead, drained = loop.rollout.dead_servers(), loop.rollout.drained()
    serving = {
        cache.name
        for cache in loop.servers
        if cache.healthy and cache.name not in dead and cache.site not in drained
    }
    reasons = [] if serving else ["no cache is in service"]
    is_fabric = loop.inventory.forwarding is Mode.FABRIC
    if is_fabric and len(survey.missing) == len(loop.inventory.switches) and not state.current:
        reasons.append("no switch of the fabric has any rules")
    is_down = bool(reasons)
    # A fault of the network comes first, since it causes many of the caches' complaints.
    reasons += [*_network_problems(loop, survey), *_cache_problems(loop, survey, serving)]
    if problem := loop.rollout.problem:
        reasons.append(f"the rollout has failed: {problem}")
    if not state.current:
        reasons.append("no plan for this inventory is in force yet")
    if loop.store.failure:
        reasons.append(f"the state cannot be stored: {loop.store.failure}")
    reasons += own_problems
    health = Health.DOWN if is_down else Health.DEGRADED if reasons else Health.HEALTHY
    return Verdict(health, reasons, [*_warnings(loop, survey)])


def cut_off_from_origin(topology: Topology, dead: Collection[Ends]) -> list[str]:
    """Return the sites to which no working link leads from the origin."""
    live, sites = without_links(topology, dead), topology.sites if dead else ()
    return [site.name for n, site in enumerate(sites) if not live.reaches(live.origin, n)]


def _cache_problems(loop: ControlLoop, survey: Survey, serving: set[str]) -> Iterator[str]:
    drained = loop.rollout.drained()
    # Where one server of a site is out, that explains why its peers do not hear from it.
    names = {cache.site_name for cache in loop.servers} - {
        cache.site_name for cache in loop.servers if cache.name not in serving
    }
    for cache in loop.servers:
        if cache.site in drained:
            continue  # It may be off for maintenance.
        if cache.name in survey.unplugged:
            yield f"cache {cache.name}: its switch port is down"
        elif not cache.healthy:
            news = f"is out of service: {cache.silence}" if cache.silence else "has yet to answer"
            yield f"cache {cache.name} {news}"
        else:
            problems = [cache.refusal, *map(cache.status.get, ("origin_error", "reload_error"))]
            disks = cache.status.get("failed_disks") or {}
            problems += [f"its disk {disk} has failed: {cause}" for disk, cause in disks.items()]
            problems += [
                f"it cannot reach its peer {peer}" for peer in sorted(_unheard(cache) & names)
            ]
            yield from (f"cache {cache.name}: {problem}" for problem in problems if problem)


def _unheard(cache: CacheClient) -> set[str]:
    """Return the peers that a cache has not heard from in all of its latest readings."""
    readings = [*cache.readings]
    if len(readings) != cache.readings.maxlen:
        return set()
    return set.intersection(*(set(each.status.get("unheard_peers", ())) for each in readings))


def _network_problems(loop: ControlLoop, survey: Survey) -> Iterator[str]:
    topology = loop.inventory.scenario.topology
    names, apart = topology.names, cut_off_from_origin(topology, survey.dead)
    if len(apart) == len(topology.sites):
        yield "every site is cut off from the origin"
    elif apart:
        yield f"{', '.join(apart)} {'are' if apart[1:] else 'is'} cut off from the origin"
    for node in survey.missing:
        yield f"switch {names[node]} is not connected, or has not taken its rules"
    for src, dst in survey.suspended:
        yield f"video from {names[src]} to {names[dst]} was lost on our paths, and is not steered"
    for (src, dst), cause in loop.failing_routes().items():
        if (src, dst) not in survey.suspended:
            yield f"cache {names[dst]}: its fetches from {names[src]} keep failing: {cause}"
    is_overlay = loop.inventory.forwarding is Mode.OVERLAY
    for a, b in sorted(survey.unused):
        if not (is_overlay and survey.links[a, b] in _BY_SPANNING_TREE):
            yield f"the link between {names[a]} and {names[b]} is {survey.links[a, b]}"
    if is_overlay and survey.links and survey.unused == survey.links.keys() and not survey.missing:
        yield (
            "no probe crosses any link, so no video is steered; check `ports`, and that packets "
            "reach our `table` and `priority`"
        )


def _warnings(loop: ControlLoop, survey: Survey) -> Iterator[str]:
    inventory, names = loop.inventory, loop.inventory.scenario.topology.names
    yield from differences(inventory, loop.store.inputs)
    yield from (f"site {names[site]} is drained" for site in sorted(loop.rollout.drained()))
    if plain := [cache.label for cache in inventory.servers if _is_exposed(cache.control_url)]:
        more = f" and {len(plain) - 1} more" * (len(plain) > 1)
        yield f"the token goes unencrypted to cache {plain[0]}{more}; use https in `control_url`"
    if loop.store.state.paused:
        yield "periodic planning is paused by a rollback, until the next request to plan"
    for a, b in sorted(survey.unused) if inventory.forwarding is Mode.OVERLAY else ():
        if (state := survey.links[a, b]) in _BY_SPANNING_TREE:
            cause = "" if state is LinkState.BLOCKED else "; a spanning tree may block it"
            yield f"the link between {names[a]} and {names[b]} is {state}, and unused{cause}"
    for cache in loop.servers:
        if cache.healthy and cache.is_opening:
            yield f"cache {cache.name} is opening its store; it serves viewers meanwhile"
        if cache.healthy and cache.status.get("state") == "ready":
            yield from (
                f"cache {cache.name}: {each}" for each in cache.status.get("problems", ())[:3]
            )


def _is_exposed(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "http" and not is_loopback(parts.hostname or "")
