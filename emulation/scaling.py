"""Scaling of a scenario down to what one machine can emulate, keeping its proportions."""

import math
from dataclasses import replace
from decimal import ROUND_DOWN, Context
from typing import NamedTuple

import numpy as np

from emulation.channel_scaling import (
    arrivals_s,
    load_at,
    peak_load,
    scaled_channel,
    thinned,
    windows_bytes,
)
from emulation.excerpt import Load, Log
from emulation.network.layout import MAX_SITES
from telcocdn.errors import InputError, caution
from telcocdn.model.arrays import Bools
from telcocdn.model.catalog import Catalog, Video
from telcocdn.model.leases import Leases
from telcocdn.model.scenario import Scenario, Viewing
from telcocdn.model.topology import Topology
from telcocdn.model.units import LONG_TIME, RATE, SIZE, TIME
from telcocdn.player.access import AccessLink
from telcocdn.workload.sessions import longest_session_s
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
    live_viewers: float = 1.0
    live_bitrate: float = 1.0


def scale_traffic(
    scenario: Scenario, host_cores: float, *, own_video: bool = False
) -> tuple[Scenario, Scale]:
    """Scale the traffic to the machine.

    Bitrates are lowered first, as that keeps the requests the same, and then the number of viewers.
    The user's own video keeps its bitrates and its length.
    """
    check_limits(scenario)
    asked_s, log = scenario.viewing.duration_s, None
    # Test patterns have no audio, subtitles or thumbnails.
    kept = scenario.catalog.in_ladder | own_video
    if scenario.trace is not None:
        log = Log(scenario, kept, _LONGEST_S if asked_s > _LONGEST_RUN_S else _LONGEST_RUN_S)
    scenario, load = _in_real_time(_only(scenario, kept), log)
    catalog, cores = scenario.catalog, min(host_cores, _USEFUL_CORES)
    background_bps = sum(each.rate_bps for each in scenario.topology.background)
    scenario, live_viewers = thinned(scenario, _REQUESTS_PER_CORE * cores)
    live = peak_load(scenario)
    room = _BPS_PER_CORE * cores / max(round(load.bps + background_bps + live.bps), 1)
    spare_per_s = _REQUESTS_PER_CORE * cores - live.requests_per_s
    crowd = min(1, spare_per_s / max(load.requests_per_s, 1))
    if own_video:
        scale = Scale(viewers=_rounded(min(crowd, room)))
        _check_own_video(scenario, scale.viewers, _BPS_PER_CORE * cores, logged=bool(log))
    else:
        scale = _for_test_patterns(scenario, crowd, room)
        catalog = _scaled_catalog(catalog, scale.bitrate, scale.video_length)
    live_bitrate = _live_bitrate(scenario, scale.bitrate * scale.viewers)
    scale = scale._replace(live_viewers=_rounded(live_viewers), live_bitrate=live_bitrate)
    scaled = _scaled(scenario, catalog, scale, own_video)
    scale = scale._replace(duration=_rounded(scenario.viewing.duration_s / asked_s))
    return log.replayed_in(scaled, scale.viewers) if log else scaled, scale


def _for_test_patterns(scenario: Scenario, crowd: float, room: float) -> Scale:
    """`crowd` is the share of the requests that the machine takes, and `room` that of the bits."""
    catalog, rates = scenario.catalog, scenario.catalog.bitrate_bps
    floor = _lowest_bps(catalog.segment_s) / rates.min()
    bitrate = _rounded(max(floor, min(1, room / crowd, _HIGHEST_BPS / rates.max())))
    longest_s = max(video.duration_s for video in catalog.videos)
    fill = max(_fill_bytes(scenario) * bitrate, 1)
    length = _rounded(min(1, _FILL_BYTES / fill, _LONGEST_S / longest_s))
    return Scale(bitrate, _rounded(min(crowd, room / bitrate)), length)


def _lowest_bps(segment_s: float) -> float:
    return max(_LOWEST_BPS, _SMALLEST_SEGMENT_BYTES * 8 / segment_s)


def _live_bitrate(scenario: Scenario, capacity: float) -> float:
    """Return the factor of the links' capacities, if test patterns can have such bitrates."""
    if not (channels := scenario.channels):
        return 1.0
    floor = max(_lowest_bps(each.segment_s) / each.ladder[0].bitrate_bps for each in channels)
    ceiling = _HIGHEST_BPS / max(each.ladder[-1].bitrate_bps for each in channels)
    factor = float(f"{max(floor, min(capacity, ceiling)):.4g}")
    if not math.isclose(factor, capacity, rel_tol=0.05):
        caution(
            f"channels take {factor / capacity:.2g} times their share of each link, as test "
            f"patterns have from {RATE.rounded(_LOWEST_BPS)} to {RATE.rounded(_HIGHEST_BPS)}"
        )
    return factor


def _fill_bytes(scenario: Scenario) -> float:
    whole = scenario.catalog.size_bytes.sum()
    stored = sum(min(site.storage_bytes, whole) for site in scenario.topology.sites)
    return float(min(stored, Leases.of(scenario).limit_bytes.sum()))


def _check_own_video(scenario: Scenario, crowd: float, budget_bps: float, *, logged: bool) -> None:
    """Refuse what only shorter videos or lower bitrates could fit into the machine."""
    if not logged and (longest_s := longest_session_s(scenario)) > _LONGEST_RUN_S + _SEGMENT_S[1]:
        raise InputError(
            f"viewing: a session of your own video may last {LONG_TIME.rounded(longest_s)}, past "
            "the testbed's limit of an hour; set a shorter viewing.watch, and no viewing.mix"
        )
    if crowd == 1:
        return
    topology, top_bps = scenario.topology, scenario.catalog.bitrate_bps.max()
    cure = "package it with a lower --ladder, or for test patterns move the catalog away from it"
    if top_bps > budget_bps:
        raise InputError(
            f"catalog: this machine carries {RATE.rounded(budget_bps)}, and one viewer of your own "
            f"video takes up to {RATE.rounded(top_bps)}; {cure}"
        )
    for link in topology.links + topology.ingress:
        if link.capacity_bps * crowd < top_bps <= link.capacity_bps:
            raise InputError(
                f"topology: this machine carries {crowd:g} of the viewers, and at that scale the "
                f"link from {topology.names[link.a]} to {topology.names[link.b]} has "
                f"{RATE.rounded(link.capacity_bps * crowd)}, less than one stream of your own "
                f"video at {RATE.rounded(top_bps)}; lower the demand, {cure}"
            )


def _scaled(scenario: Scenario, small: Catalog, scale: Scale, own_video: bool) -> Scenario:
    catalog, topology, crowd = scenario.catalog, scenario.topology, scale.viewers
    # Each site and lease keeps its share of the catalog.
    size = float(small.size_bytes.sum() / catalog.size_bytes.sum())
    channels = tuple(scaled_channel(each, scale.live_bitrate) for each in scenario.channels)
    windows, small_windows = windows_bytes(scenario.channels), windows_bytes(channels)

    def storage_bytes(before: float) -> float:
        room = min(before, windows)
        return (before - room) * size + (room and room / windows * small_windows)

    sites = [replace(s, storage_bytes=storage_bytes(s.storage_bytes)) for s in topology.sites]
    if (fill := _fill_bytes(scenario) * size) > _MAX_FILL_BYTES:
        videos = "with your own video" if own_video else "even with the shortest videos"
        raise InputError(
            f"{videos} the caches would hold {SIZE.rounded(fill)}, past the testbed's limit of "
            f"{SIZE.rounded(_MAX_FILL_BYTES)}; use fewer videos or less storage"
        )
    crowds = [
        each._replace(viewers=each.viewers * crowd) for each in scenario.variation.flash_crowds
    ]
    return replace(
        scenario,
        variation=replace(scenario.variation, flash_crowds=tuple(crowds)),
        topology=_scaled_network(replace(topology, sites=tuple(sites)), scale.bitrate * crowd),
        viewing=_scaled_viewing(scenario.viewing, scale.bitrate),
        catalog=small,
        channels=channels,
        tenants=tuple(t._replace(lease_bytes=t.lease_bytes * size) for t in scenario.tenants),
        demand_bps=scenario.demand_bps * crowd * (small.bitrate_bps / catalog.bitrate_bps),
    )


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


def _only(scenario: Scenario, kept: Bools) -> Scenario:
    """Keep these representations. The trace goes, as it numbers them all."""
    catalog, keep = scenario.catalog, iter(kept.tolist())
    videos = tuple(
        replace(video, representations=tuple(r for r in video.representations if next(keep)))
        for video in catalog.videos
    )
    catalog, demand_bps = replace(catalog, videos=videos), scenario.demand_bps[:, kept]
    return replace(scenario, catalog=catalog, demand_bps=demand_bps, trace=None)


def _in_real_time(scenario: Scenario, log: Log | None) -> tuple[Scenario, Load]:
    """Return the part to run, and its load."""
    viewing, rates = scenario.viewing, scenario.catalog.bitrate_bps
    if log:
        viewing = _excerpt(viewing, log.busiest_s(_EXCERPT_S))
        return replace(scenario, viewing=viewing), log.load(viewing)
    channels, timeline, loads = scenario.channels, Timeline(scenario), dict[float, Load]()
    for start_s, end_s, viewers in timeline.pieces(viewing.start_s, viewing.end_s):
        load = Load((viewers * rates).sum(), viewers.sum() / scenario.catalog.segment_s)
        span_s = max(start_s, viewing.start_s), min(end_s, viewing.end_s)
        loads |= dict.fromkeys(arrivals_s(channels, *span_s), load)

    def busy_bps(time_s: float) -> float:
        # Rounding keeps the first of equally busy times.
        return float(f"{loads[time_s].bps + load_at(channels, viewing.abr, time_s).bps:.9g}")

    viewing = _excerpt(viewing, max(loads, key=busy_bps))
    load = max(loads.values(), key=lambda each: float(f"{each.bps:.9g}"))
    return replace(scenario, viewing=viewing), load


def _excerpt(viewing: Viewing, busiest_s: float) -> Viewing:
    if viewing.duration_s <= _LONGEST_RUN_S:
        return viewing
    start_s = min(max(busiest_s, viewing.start_s), viewing.end_s - _EXCERPT_S)
    return replace(viewing, start_s=start_s, duration_s=_EXCERPT_S)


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


def check_limits(scenario: Scenario) -> None:
    if scenario.trace is not None and scenario.trace.made_catalog:
        raise InputError(
            "catalog: the testbed streams video, and a log's bare objects are none; "
            "give a catalog, or use `simulate`"
        )
    sites, catalog = len(scenario.topology.sites), scenario.catalog
    if sites > MAX_SITES:
        raise InputError(f"topology: {sites} sites are past the testbed's limit of {MAX_SITES}")
    if len(catalog.videos) > _MAX_VIDEOS:
        raise InputError(f"catalog.videos: past the testbed's limit of {_MAX_VIDEOS:,} videos")
    lengths_s = {f"channels.{each.name}": each.segment_s for each in scenario.channels}
    for owner, segment_s in ({"catalog": catalog.segment_s} | lengths_s).items():
        if not _SEGMENT_S[0] <= segment_s <= _SEGMENT_S[1]:
            shortest, longest = map(TIME.rounded, _SEGMENT_S)
            raise InputError(f"{owner}.segment: the testbed takes {shortest} to {longest}")
