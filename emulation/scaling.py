"""Scaling of a scenario down to what one machine can emulate, keeping its proportions."""

from dataclasses import replace
from decimal import ROUND_DOWN, Context
from typing import NamedTuple

import numpy as np

from emulation.network.layout import MAX_SITES
from telcocdn.errors import InputError, caution
from telcocdn.model.arrays import Floats
from telcocdn.model.catalog import Catalog, Video
from telcocdn.model.leases import Leases
from telcocdn.model.scenario import Scenario, Viewing
from telcocdn.model.topology import Topology
from telcocdn.model.units import SIZE, TIME
from telcocdn.player.access import AccessLink
from telcocdn.workload.timeline import Timeline

# What one core carries with room to spare. Forwarding has one thread, so few cores count.
_BPS_PER_CORE = 6e6
_REQUESTS_PER_CORE = 80
_USEFUL_CORES = 4
_TRANSCODING_SHARE = 0.2

_LOWEST_BPS, _HIGHEST_BPS = 24e3, 8e6
_SMALLEST_SEGMENT_BYTES = 1500
_MAX_BITRATES = 32
_MAX_VIDEOS = 20_000
_SEGMENT_S = 0.1, 30
_LONGEST_S = 300
_LONGEST_RUN_S, _EXCERPT_S = 3600.0, 60.0
_FILL_BYTES, _MAX_FILL_BYTES = 200e6, 2e9


class Scale(NamedTuple):
    """The factors by which a scenario was scaled for the testbed.

    Link capacities shrink by bitrate × viewers.
    """

    bitrate: float = 1.0
    viewers: float = 1.0
    video_length: float = 1.0
    transcoding: float = 1.0
    """Of the cores that planners may use."""
    duration: float = 1.0


def without_trace(scenario: Scenario) -> Scenario:
    """Drop a scenario's trace: videos will be shortened, so logged segments would not exist."""
    if scenario.trace is None:
        return scenario
    if scenario.trace.made_catalog:
        raise InputError(
            "catalog: the testbed streams video, and a log's bare objects are none; "
            "give a catalog, or use `simulate`"
        )
    caution("the testbed draws random viewers with the trace's mean demand; `simulate` replays it")
    return replace(scenario, trace=None)


def scale_traffic(scenario: Scenario, host_cores: float) -> tuple[Scenario, Scale]:
    """Scale the traffic to the machine.

    Bitrates are lowered first, as that keeps the requests the same, and then the number of viewers.
    """
    _check_limits(scenario)
    asked_s, (scenario, viewers) = scenario.viewing.duration_s, _in_real_time(_ladders(scenario))
    catalog, topology = scenario.catalog, scenario.topology
    cores, rates = min(host_cores, _USEFUL_CORES), catalog.bitrate_bps
    background_bps = sum(each.rate_bps for each in topology.background)
    room = _BPS_PER_CORE * cores / max(round((viewers * rates).sum() + background_bps), 1)
    crowd = min(1, _REQUESTS_PER_CORE * cores * catalog.segment_s / max(viewers.sum(), 1))
    floor = max(_LOWEST_BPS, _SMALLEST_SEGMENT_BYTES * 8 / catalog.segment_s) / rates.min()
    bitrate = _rounded(max(floor, min(1, room / crowd, _HIGHEST_BPS / rates.max())))
    crowd = _rounded(min(crowd, room / bitrate))

    whole = catalog.size_bytes.sum()
    shares = [site.storage_bytes / whole for site in topology.sites]
    leased = Leases.of(scenario).limit_bytes.sum()
    fill = min(sum(min(share, 1) for share in shares) * whole, leased) * bitrate
    longest_s = max(video.duration_s for video in catalog.videos)
    length = _rounded(min(1, _FILL_BYTES / max(fill, 1), _LONGEST_S / longest_s))
    small = _scaled_catalog(catalog, bitrate, length)

    # Each site and lease keeps its share of the catalog.
    size = small.size_bytes.sum() / whole
    sites = [replace(site, storage_bytes=site.storage_bytes * size) for site in topology.sites]
    fill = min(sum(min(site.storage_bytes, whole * size) for site in sites), leased * size)
    if fill > _MAX_FILL_BYTES:
        raise InputError(
            f"even with the shortest videos the caches would hold {SIZE.rounded(fill)}, past the "
            f"testbed's limit of {SIZE.rounded(_MAX_FILL_BYTES)}; use fewer videos or less storage"
        )
    crowds = [
        each._replace(viewers=each.viewers * crowd) for each in scenario.variation.flash_crowds
    ]
    scaled = replace(
        scenario,
        variation=replace(scenario.variation, flash_crowds=tuple(crowds)),
        topology=_scaled_network(replace(topology, sites=tuple(sites)), bitrate * crowd),
        viewing=_scaled_viewing(scenario.viewing, bitrate),
        catalog=small,
        tenants=tuple(t._replace(lease_bytes=t.lease_bytes * size) for t in scenario.tenants),
        demand_bps=scenario.demand_bps * crowd * (small.bitrate_bps / rates),
    )
    duration = _rounded(scenario.viewing.duration_s / asked_s)
    return scaled, Scale(bitrate, crowd, length, duration=duration)


def _scaled_network(topology: Topology, factor: float) -> Topology:
    links, ingress = (
        tuple(replace(link, capacity_bps=link.capacity_bps * factor) for link in group)
        for group in (topology.links, topology.ingress)
    )
    background = tuple(b._replace(rate_bps=b.rate_bps * factor) for b in topology.background)
    return replace(topology, links=links, ingress=ingress, background=background)


def _scaled_viewing(viewing: Viewing, bitrate: float) -> Viewing:
    """Scale what is measured against one viewer's bitrate: its access link, and its penalties."""
    if bitrate == 1:
        return viewing

    def slower(link: AccessLink) -> AccessLink:
        return link._replace(bits=tuple(bits * bitrate for bits in link.bits))

    access = tuple(kind._replace(links=tuple(map(slower, kind.links))) for kind in viewing.access)
    stall_bps, startup_bps = viewing.qoe.stall_bps, viewing.qoe.startup_bps
    qoe = viewing.qoe._replace(
        stall_bps=stall_bps and stall_bps * bitrate,
        startup_bps=startup_bps and startup_bps * bitrate,
    )
    return replace(viewing, access=access, qoe=qoe)


def _ladders(scenario: Scenario) -> Scenario:
    """Keep only each video's ladder: the testbed's clips have no audio, subtitles or thumbnails."""
    catalog = scenario.catalog
    videos = tuple(replace(video, representations=video.ladder) for video in catalog.videos)
    demand_bps = scenario.demand_bps[:, catalog.in_ladder]
    return replace(scenario, catalog=replace(catalog, videos=videos), demand_bps=demand_bps)


def _in_real_time(scenario: Scenario) -> tuple[Scenario, Floats]:
    """Return the part to run, under one plan, and its viewers when their traffic is highest."""
    viewing, planning, rates = scenario.viewing, scenario.planning, scenario.catalog.bitrate_bps
    pieces = Timeline(scenario).pieces(viewing.start_s, viewing.end_s)
    # Rounding keeps the first of equally busy times.
    busiest = max(pieces, key=lambda piece: float(f"{(piece.viewers * rates).sum():.9g}"))
    if viewing.duration_s > _LONGEST_RUN_S:
        start_s = min(max(busiest.start_s, viewing.start_s), viewing.end_s - _EXCERPT_S)
        viewing = replace(viewing, start_s=start_s, duration_s=_EXCERPT_S)
    planning = replace(planning, period_s=max(planning.period_s, viewing.duration_s))
    return replace(scenario, viewing=viewing, planning=planning), busiest.viewers


def scale_cores(
    scenario: Scenario, scale: Scale, measured: Catalog, host_cores: float
) -> tuple[Scenario, Scale]:
    """Take on the measured costs, and share out what the host can spare for transcoding."""
    stated, factor = scenario.catalog.cpu_s, scale.viewers
    known = np.isfinite(stated)
    if scale.bitrate != 1 and stated[known].sum() > 0:
        # Smaller pictures cost less; a site should still make as many segments per viewer.
        factor *= measured.cpu_s[known].sum() / stated[known].sum()
    sites, headroom = scenario.topology.sites, scenario.max_cpu_utilization
    usable = sum(site.cores for site in sites) * headroom
    sustained = _rounded(
        min(factor, _TRANSCODING_SHARE * host_cores / usable) if usable else factor
    )
    # Sites' bursts seldom coincide, so they keep more cores than planners may use. With a sliver
    # of a core, the first seconds of one viewer would overflow a queue that a real site absorbs.
    largest = max(site.cores for site in sites) or 1
    burst = max(sustained, _rounded(min(factor, max(1, host_cores / len(sites)) / largest)))
    topology = replace(
        scenario.topology, sites=tuple(replace(site, cores=site.cores * burst) for site in sites)
    )
    headroom *= sustained / burst
    scaled = replace(scenario, topology=topology, catalog=measured, max_cpu_utilization=headroom)
    return scaled, scale._replace(transcoding=sustained)


def _rounded(value: float) -> float:
    """Round down to two figures, so that a budget still holds."""
    return float(Context(2, ROUND_DOWN).create_decimal(f"{value:.9g}"))


def _scaled_catalog(catalog: Catalog, bitrate: float, length: float) -> Catalog:
    """Scale bitrates and durations. Videos get whole segments, and sizes follow from bitrates."""
    rates = np.unique(catalog.bitrate_bps)
    scaled = np.round(rates * bitrate)
    if len(rates) > _MAX_BITRATES:
        # Each bitrate is a clip to encode, so they move to the nearest of evenly spaced steps.
        steps = np.geomspace(scaled[0], scaled[-1], _MAX_BITRATES)
        scaled = np.round(steps[np.abs(np.log(scaled[:, None] / steps)).argmin(axis=1)])
    new_rate = dict(zip(rates.tolist(), scaled.tolist(), strict=True))

    def shrunk(video: Video) -> Video:
        ladder = tuple(
            replace(rep, bitrate_bps=new_rate[rep.bitrate_bps], size_bytes=None)
            for rep in video.representations
        )
        segments = max(1, round(video.duration_s * length / catalog.segment_s))
        return Video(video.name, segments * catalog.segment_s, ladder)

    return replace(catalog, videos=tuple(map(shrunk, catalog.videos)))


def _check_limits(scenario: Scenario) -> None:
    sites, catalog = len(scenario.topology.sites), scenario.catalog
    if sites > MAX_SITES:
        raise InputError(f"topology: {sites} sites are past the testbed's limit of {MAX_SITES}")
    if len(catalog.videos) > _MAX_VIDEOS:
        raise InputError(f"catalog.videos: past the testbed's limit of {_MAX_VIDEOS:,} videos")
    if not _SEGMENT_S[0] <= catalog.segment_s <= _SEGMENT_S[1]:
        shortest, longest = map(TIME.rounded, _SEGMENT_S)
        raise InputError(f"catalog.segment: the testbed takes {shortest} to {longest}")
