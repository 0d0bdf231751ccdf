"""The flow model's tables, made from a scenario and from the routes in force."""

from itertools import chain
from typing import Any

import numpy as np

from telcocdn.model.arrays import Floats, Records
from telcocdn.model.scenario import Scenario
from telcocdn.player.rules import THROUGHPUTS_KEPT
from telcocdn.simulation.flows import state
from telcocdn.simulation.flows.queues import GOODPUT
from telcocdn.simulation.flows.state import AccessLinks, Flows
from telcocdn.simulation.requests import REQUEST
from telcocdn.simulation.world import World
from telcocdn.workload.access import access_links
from telcocdn.workload.rungs import Ladders

_LONGEST_STEP_S, _STEPS_IN_A_SEGMENT = 0.02, 50


def idle_flows(scenario: Scenario, world: World) -> tuple[Flows, Floats]:
    """Return the state without players or fetches, and the bitrates by which `fetched` counts."""
    catalog, arcs, sites = scenario.catalog, scenario.topology.arcs, scenario.topology.origin
    ladders, control = Ladders.of(catalog), np.zeros(1, state.CONTROL)
    control["due_s"], control["allowed_s"], control["random"] = np.inf, -np.inf, scenario.seed
    control["step_s"] = min(_LONGEST_STEP_S, catalog.segment_s / _STEPS_IN_A_SEGMENT)
    bitrates_bps, bitrate = np.unique(ladders.bitrates_bps(catalog), return_inverse=True)
    tracks = _tracks(scenario, world, ladders)
    tracks["bitrate"] = bitrate
    links, pairs = np.zeros(len(arcs.tail), state.LINK), np.zeros((sites + 1) * sites, state.PAIR)
    links["reverse"] = [arcs.index.get(ends[::-1], -1) for ends in arcs.index]
    pairs["idle_since_s"] = -np.inf
    viewers = (scenario.demand_bps / catalog.bitrate_bps).sum()
    return Flows(
        control=control,
        sessions=np.zeros(0, state.SESSION),
        players=np.zeros(1, state.PLAYER),
        throughputs_bps=np.zeros((1, THROUGHPUTS_KEPT)),
        waking=np.zeros(1, state.TIMER),
        queue=np.zeros(1, state.TIMER),
        tracks=tracks,
        ladder_reps=ladders.order,
        ladder_bps=catalog.bitrate_bps[ladders.order],
        fetched=np.zeros((sites, len(bitrates_bps))),
        access=_access(scenario),
        cache_of=np.arange(sites),
        request=np.zeros(1, REQUEST),
        fetches=np.zeros(1, state.FETCH),
        buckets=np.zeros(1 << int(np.clip(8 * viewers, 4e3, 3e7)).bit_length(), np.int32),
        chain=np.zeros(len(world.legs.legs), np.int64),
        timers=np.zeros(1, state.TIMER),
        pairs=pairs,
        paces=np.zeros(sites, state.PACE),
        links=links,
        busy_links=np.zeros(len(links), np.int64),
        full_links=np.zeros(len(links), np.int64),
        **route_tables(world),
        traffic=world.traffic,
        legs=world.legs,
        areas=world.areas,
        in_flight=world.in_flight,
        playback=world.playback,
        tally=world.tally,
        ledger=world.ledger,
    ), bitrates_bps


def route_tables(world: World) -> dict[str, Any]:
    """Return the fields that follow from the routes."""
    routes, crossed = world.routes, world.traffic.arcs[["capacity", "delay_s"]][world.routes.arcs]
    paths, hops = np.zeros(len(routes.share), state.PATH), np.zeros(len(routes.arcs), state.HOP)
    paths["round_trip_s"] = 2 * np.add.reduceat(crossed["delay_s"], routes.first_arc[:-1])
    paths["narrowest"] = GOODPUT * np.minimum.reduceat(crossed["capacity"], routes.first_arc[:-1])
    counts = np.diff(routes.paths).ravel()
    pair = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair]
    paths["pair"][routes.paths[pair, 0] + within] = pair
    hops["path"] = np.repeat(np.arange(len(paths)), np.diff(routes.first_arc))
    busy_paths = np.zeros(len(paths), np.int64)
    return {"routes": routes, "paths": paths, "hops": hops, "busy_paths": busy_paths}


def _tracks(scenario: Scenario, world: World, ladders: Ladders) -> Records:
    catalog, first_key = scenario.catalog, world.segments.first_key
    tracks = np.zeros(len(catalog), state.TRACK)
    tracks["first_key"], tracks["size"] = first_key, world.segments.size
    tracks["to_master"] = first_key[catalog.master] - first_key
    tracks["ladder"], tracks["rungs"], tracks["rung"] = ladders[1:]
    # A log lists the requests for sound. Otherwise a player fetches it, and not a session apart.
    sound = np.full(len(catalog.videos), -1)
    if not scenario.trace:
        tracks["dropped"] = catalog.is_sound_track
        sound[catalog.video[catalog.is_sound_track]] = np.flatnonzero(catalog.is_sound_track)
    tracks["sound"] = np.where(catalog.in_ladder, sound[catalog.video], -1)
    return tracks


def _access(scenario: Scenario) -> AccessLinks:
    links = access_links(scenario)
    first = np.cumsum([0, *(len(link.ends_s) for link in links)])
    columns = (
        np.fromiter(chain.from_iterable(link[at] for link in links), float) for at in range(3)
    )
    return AccessLinks(first, *columns)
