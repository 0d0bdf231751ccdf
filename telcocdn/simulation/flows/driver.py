"""The Python side of the flow model: it brings sessions, and grows arrays for compiled code."""

import ctypes
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from telcocdn.compiling import is_interpreted
from telcocdn.errors import RunError
from telcocdn.interpreter import interpreted
from telcocdn.model.arrays import Records
from telcocdn.model.scenario import Fetched, Scenario
from telcocdn.player.rules import RULES
from telcocdn.simulation.flows.events import next_request, store_flows
from telcocdn.simulation.flows.own_rule import rule_callback
from telcocdn.simulation.flows.state import SESSION, Flows
from telcocdn.simulation.flows.tables import idle_flows, route_tables
from telcocdn.simulation.limits import MAX_VIEWERS, longest_run_s
from telcocdn.simulation.native import FAILED, by_address, pending
from telcocdn.simulation.planner_run import PlannerRun
from telcocdn.simulation.playback import seat
from telcocdn.workload.access import session_access
from telcocdn.workload.sessions import Sessions

_REQUESTS, _SESSIONS = 2**15, 2**12
_STATE_BYTES = 2**14
_LONGEST_STRETCH, _LONGEST_DELAY_S = 100, 86400

_machine_code: list[Any] = []


class FlowModel:
    """The model in which downloads share links, and players wait for them."""

    name = "flows"

    def __init__(self, scenario: Scenario, run: PlannerRun, blocks: Iterable[Sessions]) -> None:
        self._scenario, self._run, self._blocks = scenario, run, self._arrivals(blocks)
        self._flows, self._bitrates_bps = idle_flows(scenario, run.world)
        self._control, self._state = self._flows.control[0], np.zeros(_STATE_BYTES, np.uint8)
        self._control["more_sessions"] = True
        if (abr := scenario.viewing.abr) in RULES:
            self._control["rule"] = [*RULES].index(abr)
        else:
            self._callback = rule_callback(abr, self._flows)
            self._control["rule"] = ctypes.cast(self._callback, ctypes.c_void_p).value
        self._counted_s = 0.0

    def play_until(self, time_s: float) -> Iterator[float]:
        run, control, tally = self._run, self._control, self._run.world.tally
        self._flows = self._flows._replace(cache_of=run.cache_of, areas=run.world.areas)
        if self._flows.routes is not run.world.routes:
            self._flows = self._flows._replace(**route_tables(run.world))
        control["announcing"] = run.world.policy.peers.size > 0
        while True:
            self._make_room()
            # The loop may stop at the end of the series, and so the last point is spare.
            control["until_s"] = min(time_s, (len(tally.series) - 1) * tally.interval_s)
            self._connect()
            run.serve(self._flows.request)
            yield float(control["now_s"])
            if self._has_stopped_short():
                continue
            if control["until_s"] == time_s or (time_s == math.inf and self._is_over()):
                return
            self._lengthen_series()

    def fetched(self) -> Fetched | None:
        """Return the bitrates fetched so far. Counts fade over the planners' `history`."""
        counts, scenario = self._flows.fetched, self._scenario
        if scenario.viewing.abr == "fixed" or not counts.any():
            return scenario.fetched
        # Each site starts from one segment's worth of all sites' mix, in case it has no viewers.
        shares = counts + counts.sum(axis=0) / counts.sum()
        since_s, self._counted_s = self._counted_s, float(self._control["now_s"])
        counts *= math.exp(-min(20, (self._counted_s - since_s) / scenario.planning.history_s))
        return Fetched(self._bitrates_bps, shares / shares.sum(axis=1, keepdims=True))

    def _connect(self) -> None:
        """Tell the request loop which function gives it requests, and with what state."""
        model = self._run.world.legs.model[0]
        if is_interpreted(next_request, _event_loop, (self._flows,)):
            self._in_python = _as_callback(self._flows)
            model["next_request"] = ctypes.cast(self._in_python, ctypes.c_void_p).value
        else:
            model["next_request"] = _event_loop(self._flows).address
            model["state"] = self._state.ctypes.data
            stored_bytes = store_flows(self._state.ctypes.data, self._flows)
            assert stored_bytes <= _STATE_BYTES

    def _arrivals(self, blocks: Iterable[Sessions]) -> Iterator[Records]:
        first_id = 0
        for block in blocks:
            for at in range(0, len(block.site), _SESSIONS):
                part = block.select(slice(at, at + _SESSIONS))
                sessions = np.zeros(len(part.site), SESSION)
                for name, column in zip(
                    ("start_s", "site", "rep", "position", "segments"), part, strict=True
                ):
                    sessions[name] = column
                _, link, offset_s = session_access(self._scenario, first_id, len(sessions))
                sessions["link"], sessions["offset_s"] = link, offset_s
                first_id += len(sessions)
                yield sessions

    def _needs_sessions(self) -> bool:
        control = self._control
        return bool(control["more_sessions"] and control["session"] == len(self._flows.sessions))

    def _has_stopped_short(self) -> bool:
        control = self._control
        is_short = not control["requests_left"] or control["spare_fetches"] < len(self._flows.chain)
        return bool(is_short or self._needs_sessions())

    def _is_over(self) -> bool:
        control = self._control
        return not control["watching"] and control["session"] == len(self._flows.sessions)

    def _make_room(self) -> None:
        control, flows = self._control, self._flows
        if self._needs_sessions():
            sessions = next(self._blocks, flows.sessions[:0].copy())
            control["session"], control["more_sessions"] = 0, len(sessions) > 0
            self._flows = flows = flows._replace(sessions=sessions)
        players = int(control["watching"]) + len(flows.sessions)
        if players > MAX_VIEWERS + _SESSIONS:
            raise RunError(f"the stalled viewers have passed the limit of {MAX_VIEWERS:,} at once")
        if players >= len(flows.players):
            control["free_players"] = _grow(flows.players, 2 * players, control["free_players"])
            _lengthen(flows, len(flows.players))
        if control["spare_fetches"] < 2 * len(flows.chain):
            more = len(flows.fetches) + 2 * len(flows.chain)
            control["free_fetches"] = _grow(flows.fetches, more, control["free_fetches"])
            control["spare_fetches"] += more
            flows.timers.resize(len(flows.fetches), refcheck=False)
        control["requests_left"] = _REQUESTS
        self._run.make_room(_REQUESTS, _REQUESTS + players)

    def _lengthen_series(self) -> None:
        """Let the run go on past the time at which it would end if nobody stalled."""
        limit_s = _LONGEST_STRETCH * longest_run_s(self._scenario) + _LONGEST_DELAY_S
        if self._control["until_s"] > limit_s:
            raise RunError(
                f"viewers are still waiting after {limit_s:,.0f} s, as the links are far too slow "
                "for them; check the units of the capacities and of `viewing.access`"
            )
        series = self._run.world.tally.series
        series.resize(2 * len(series), refcheck=False)


def _event_loop(flows: Flows) -> Any:
    if not _machine_code:
        _machine_code.append(by_address(next_request, flows))
    return _machine_code[0]


def _as_callback(flows: Flows) -> Any:
    """Return the event loop as a C function that runs as Python, on these flows."""
    run = interpreted(next_request, (flows,))

    def callback(state: int) -> int:
        try:
            return int(run())
        except BaseException as error:  # No exception can pass through a C function.
            pending.error = error
            return FAILED

    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(callback)


def _grow(records: Records, more: int, free: int) -> int:
    """Add records to the front of the list of free ones, and return its new start."""
    first = len(records)
    records.resize(first + more, refcheck=False)
    records["next"][first:] = np.append(np.arange(first + 1, first + more), free)
    return first


def _lengthen(flows: Flows, players: int) -> None:
    flows.queue[:] = np.roll(flows.queue, -flows.control[0]["queue_head"])
    flows.control[0]["queue_head"] = 0
    for timers in flows.waking, flows.queue:
        timers.resize(players, refcheck=False)
    flows.throughputs_bps.resize((players, flows.throughputs_bps.shape[1]), refcheck=False)
    seat(flows.playback, players)
