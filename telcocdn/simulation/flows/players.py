"""Simulated players. Like `clients.viewer`, each asks for one segment when its buffer has room."""

from typing import Any

from telcocdn.jit import lean, wide
from telcocdn.player import access, rules
from telcocdn.player.access import AccessLink
from telcocdn.player.rules import RULES, THROUGHPUTS_KEPT, PlayerState
from telcocdn.simulation.flows.agenda import add_request
from telcocdn.simulation.flows.state import Flows
from telcocdn.simulation.native import FAILED, call
from telcocdn.simulation.playback import arrive, leave, receive

_FIXED, _THROUGHPUT, _BUFFER, _BOLA = map([*RULES].index, ("fixed", "throughput", "buffer", "bola"))
_NOTHING = -1
_SMALL_FILE_BITS = 8000
"""The size of a manifest or an init segment, which every cache holds."""
_SOUND_BIT = 63


@lean
def start_next(flows: Flows) -> None:
    """Let the next session arrive."""
    control = flows.control[0]
    session, number = flows.sessions[control.session], control.free_players
    control.session += 1
    player, track = flows.players[number], flows.tracks[session.rep]
    if track.dropped:
        flows.playback.totals[0].arrivals += 1
        return
    control.free_players, player.next, control.ready = player.next, control.ready, number
    control.watching += 1
    arrive(flows.playback, number, wide(session.rep), session.start_s)
    player.site, player.position, player.left = session.site, session.position, session.segments
    player.ladder, player.rungs, player.rung = track.ladder, track.rungs, track.rung
    player.link, player.offset_s = session.link, session.offset_s - session.start_s
    player.sound, player.rep, player.wanted_s = track.sound, _NOTHING, session.start_s
    player.initialized = player.throughputs = 0


@lean
def go_on(flows: Flows) -> int:
    """Let a ready player take what has come, and time its next request. Return 0, or FAILED."""
    control = flows.control[0]
    number = control.ready
    player = flows.players[number]
    control.ready, rep = player.next, wide(player.rep)
    small_files, wants_sound = 0, False
    if rep == _NOTHING:
        small_files, at_s = 1, player.wanted_s
    else:
        at_s, wants_sound = _take_download(flows, number), player.sound not in (_NOTHING, rep)
        if not wants_sound:
            at_s = _play(flows, number, at_s)
            if not player.left:
                leave(flows.playback, number)
                player.next, control.free_players = control.free_players, number
                control.watching -= 1
                return 0
    if wants_sound:
        player.rep, bit = player.sound, wide(1) << _SOUND_BIT
    else:
        rung = _choose(flows, number)
        if rung == FAILED:
            return FAILED
        player.rung, player.rep = rung, flows.ladder_reps[player.ladder + rung]
        bit = 1 << rung % _SOUND_BIT
    small_files += not player.initialized & bit
    player.initialized |= bit
    player.sent_s = at_s
    if player.link >= 0:
        at_s = _ask_over_access(flows, number, small_files)
    add_request(flows, max(at_s, control.now_s), number)
    return 0


@lean
def _link(flows: Flows, number: int) -> AccessLink:
    links = flows.access
    first, end = links.first[number], links.first[number + 1]
    span: Any = links.ends_s[first:end], links.bits[first:end], links.round_trips_s[first:end]
    return AccessLink(span[0], span[1], span[2])


@lean
def _ask_over_access(flows: Flows, number: int, small_files: int) -> float:
    """Fetch the small files, and return when the request for the segment reaches the cache."""
    player = flows.players[number]
    link, at_s = _link(flows, wide(player.link)), player.sent_s + player.offset_s
    for _ in range(small_files):
        at_s = access.arrival_s(link, at_s + access.round_trip_s(link, at_s), _SMALL_FILE_BITS)
    player.sent_s = at_s - player.offset_s
    return float(player.sent_s + access.round_trip_s(link, at_s))


@lean
def _take_download(flows: Flows, number: int) -> float:
    """Count the bytes and the throughput, and return when the last byte reaches the player."""
    player, tally = flows.players[number], flows.tally
    size, done_s = flows.tracks[player.rep].size, player.done_s
    tally.bytes_by_source[tally.owner[player.rep], player.source] += size
    if player.link >= 0:
        link, began_s = _link(flows, wide(player.link)), player.began_s + player.offset_s
        done_s = max(done_s, access.arrival_s(link, began_s, 8.0 * size) - player.offset_s)
    if player.rep != player.sound:
        player.picture_source, recent = player.source, flows.throughputs_bps
        for at in range(THROUGHPUTS_KEPT - 1):
            recent[number, at] = recent[number, at + 1]
        recent[number, THROUGHPUTS_KEPT - 1] = 8 * size / max(done_s - player.sent_s, 1e-6)
        player.throughputs = min(player.throughputs + 1, THROUGHPUTS_KEPT)
    return float(done_s)


@lean
def _play(flows: Flows, number: int, now_s: float) -> float:
    """Put the segment into the buffer, and return when that has room for the next."""
    player, playback, tally = flows.players[number], flows.playback, flows.tally
    rep, download_s = flows.ladder_reps[player.ladder + player.rung], now_s - player.wanted_s
    position, source = wide(player.position), wide(player.picture_source)
    elapsed_s, integral = receive(playback, number, rep, position, source, download_s)
    point = tally.series[int(flows.control[0].now_s / tally.interval_s)]
    point.time_s += elapsed_s
    point.level += integral
    flows.fetched[player.site, flows.tracks[rep].bitrate] += player.rungs > 1
    player.position += 1
    player.left -= 1
    player.wanted_s = now_s + max(0.0, playback.viewers[number].level_s - playback.full_s)
    return float(player.wanted_s)


@lean
def _choose(flows: Flows, number: int) -> int:
    player, playback, rule = flows.players[number], flows.playback, flows.control[0].rule
    rung: int = wide(player.rung)
    if rule == _FIXED or not playback.viewers[number].counted:
        return rung
    buffer_s = min(playback.viewers[number].level_s, playback.full_s)
    if rule > _BOLA:
        counts = player.ladder, player.rungs, player.throughputs
        return call(rule, (number, rung, counts[0], counts[1], counts[2], buffer_s))
    now = PlayerState(
        flows.ladder_bps[player.ladder : player.ladder + player.rungs],  # type: ignore[arg-type]
        rung,
        flows.throughputs_bps[number, THROUGHPUTS_KEPT - player.throughputs :],  # type: ignore[arg-type]
        buffer_s,
        playback.full_s,
        playback.segment_s,
    )
    if rule == _THROUGHPUT:
        return rules.throughput(now)
    return rules.buffer(now) if rule == _BUFFER else rules.bola(now)
