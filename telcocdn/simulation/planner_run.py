"""The simulated network of one planner's run: its plans, outages, warm-up and accounts."""

from typing import Any

import numpy as np

from telcocdn.formats.plan_writer import plain_figures
from telcocdn.metrics.series import interval_for
from telcocdn.model.arrays import Floats, Records
from telcocdn.model.leases import Leases, Quotas, stored_by_owner
from telcocdn.model.outage import Outage, nearest_caches, without_links
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.simulation.accounts.figures import run_figures
from telcocdn.simulation.accounts.origin import Ledger
from telcocdn.simulation.accounts.rows import Rows
from telcocdn.simulation.accounts.settled import Reading
from telcocdn.simulation.areas import Areas, reserve, set_capacities
from telcocdn.simulation.caches.copies import ABSENT, NOW, Copies, kinds
from telcocdn.simulation.caches.holdings import change_copies, note_losses
from telcocdn.simulation.caches.homes import page_homes
from telcocdn.simulation.caches.in_flight import empty_in_flight
from telcocdn.simulation.caches.policy import Policy
from telcocdn.simulation.caches.transcoding import Transcoders
from telcocdn.simulation.legs import Legs
from telcocdn.simulation.limits import MAX_BYTES, longest_run_s
from telcocdn.simulation.live.accounts import Live
from telcocdn.simulation.playback import Playback, seat
from telcocdn.simulation.priced.plans import follow_plan
from telcocdn.simulation.priced.store import Priced
from telcocdn.simulation.replay import serve, warm_up
from telcocdn.simulation.routes import RouteTable
from telcocdn.simulation.segments import Segments
from telcocdn.simulation.traffic import (
    Traffic,
    close_backlog,
    set_background,
    start_backlog,
    wait_until,
)
from telcocdn.simulation.world import Tally, World
from telcocdn.workload.sessions import Sessions
from telcocdn.workload.warm_up import past_of_plan

_WARM_UP_SESSIONS = 256


class PlannerRun:
    """The simulated network under one planner's successive plans."""

    def __init__(
        self, scenario: Scenario, plan: Plan, outage: Outage, *, segment_rows: bool = False
    ) -> None:
        topology, longest_s = scenario.topology, longest_run_s(scenario)
        segments, sites = Segments.of(scenario.catalog), topology.origin
        self._scenario = scenario
        self._find_routes(outage)
        self.plans: list[dict[str, float]] = []
        self._halfway: Reading | None = None
        self.live = Live(scenario)
        interval_s = interval_for(longest_s)
        owner = Leases.of(scenario).owner
        self.priced: Priced | None = None
        self.held_bytes = np.zeros(owner.max() + 1)
        """By owner, the most so far. A copy on demand counts in full."""
        self.world = World(
            segments,
            Policy.of(plan, Copies.none(segments, sites), self._nearest, np.zeros(0, np.int64)),
            self._shortest,
            _empty_areas(scenario, segments, plan),
            empty_in_flight(scenario),
            Transcoders.idle(scenario),
            Traffic.idle(topology, segments.duration_s, scenario.viewing.duration_s),
            Playback.idle(scenario, segments),
            Tally.empty(owner, int(longest_s // interval_s) + 1, interval_s),
            Ledger.empty(segments),
            Legs.none(sites),
        )
        self.rows = Rows(scenario, self.world.playback, segment_rows)
        set_background(self.world.traffic, self._background_bps)
        self.plan = plan
        self.replan(0.0, plan)
        self.warm_up(past_of_plan(scenario, plan))

    def _find_routes(self, outage: Outage) -> None:
        topology = self._scenario.topology
        live, sites = without_links(topology, outage.links), range(topology.origin)
        self._outage, self._shortest = outage, RouteTable.shortest(topology, live)
        self._nearest = np.array([*map(live.peers_by_distance, sites)], dtype=np.int64)
        self.cache_of = np.array([nearest_caches(live, site, outage.caches)[0] for site in sites])
        self._background_bps = np.zeros(len(topology.arcs.tail))
        self._background_bps[[topology.arcs.index[ends] for ends in live.arcs.index]] = (
            live.background_bps
        )

    def wait_until(self, time_s: float) -> None:
        """Let the links run until a time, and read the counts if that passes half of the run."""
        halfway_s = self._scenario.viewing.halfway_s
        if self._halfway is None and time_s >= halfway_s:
            self._run_links(halfway_s)
            self._halfway = Reading.of(self.world)
            self.live.note_halfway()
        self._run_links(int(time_s))

    def _run_links(self, second: int) -> None:
        wait_until(self.world.traffic, self.world.routes, second)
        self.plans[-1]["interdomain_bytes"] += self.live.run_until(second, self.world.tally)
        if self.live.is_due():
            self._carry_channels()

    def _carry_channels(self) -> None:
        """Put the channels on the links. Like background traffic, they go before downloads."""
        self.live.follow(self.plan.channels, self.world.routes, self.cache_of, self._background_bps)
        set_background(self.world.traffic, self._background_bps + self.live.load_bps)

    def finish(self) -> dict[str, Any]:
        """End the run, and return its metrics and tables."""
        self.wait_until(self._scenario.viewing.halfway_s)
        assert self._halfway is not None
        self._end_channels()
        run = run_figures(self._scenario, self.world, self.plans, self.held_bytes, self._halfway)
        if self._scenario.channels:
            self.live.add_to(run)
        return run | self.rows.tables()

    def _end_channels(self) -> None:
        traffic, live = self.world.traffic, self.live.link_bytes
        # The links have counted the channels as background. Rounding must not leave any behind.
        steady = traffic.arcs["background_total"]
        steady[:] = np.where(steady > live * (1 + 1e-8), steady - live, 0)
        # The last audience may have taken the links to the run's end, and they count a second more.
        last_s = float(self.world.playback.totals[0]["last_s"])
        if self.live.second >= max(self._scenario.viewing.duration_s, last_s):
            set_background(traffic, np.zeros(len(steady)))

    def apply_outage(self, outage: Outage) -> None:
        """Take links and caches out of service, or back. A failed cache loses what it holds."""
        if outage != self._outage:
            self._find_routes(outage)
            world, topology = self.world, self._scenario.topology
            down = [arc for ends, arc in topology.arcs.index.items() if _is_down(ends, outage)]
            close_backlog(world.traffic, np.array(down, np.int64))
            set_background(world.traffic, self._background_bps)
            if outage.caches:
                is_out = np.isin(range(topology.origin), list(outage.caches))
                note_losses(world, self.priced, is_out)
                world.policy.copies.kind[:, is_out] = ABSENT
                self._resize(self._room_bytes * ~is_out[:, None])

    def replan(self, start_s: float, plan: Plan) -> None:
        scenario, topology = self._scenario, self._scenario.topology
        if _manner(plan) != _manner(self.plan):
            areas, self.priced = _empty_areas(scenario, self.world.segments, plan), None
            self.world = self.world._replace(areas=areas)
        world, self.plan = self.world, plan
        copies = world.policy.copies.at(start_s, plan.holding_s)
        world, after = world._replace(policy=world.policy._replace(copies=copies)), kinds(plan)
        if plan.prices:
            if not self.priced:
                self.priced = Priced.empty(scenario, world.segments)
                follow_plan(self.priced, copies, world.segments, start_s)
            self.priced.market.set_prices(
                plan.prices.link.T, plan.prices.core, plan.prices.centrality
            )
        moved = change_copies(world, self.priced, self._nearest, after, bool(plan.cooperative))
        routes = self._shortest.planned(topology, plan.routes)
        # The first plan's copies are made before the run. Later ones have until the next plan.
        span_s = min(self._scenario.planning.period_s, self._scenario.viewing.duration_s)
        world.traffic.untimed[:] += moved
        start_backlog(world.traffic, routes, span_s if self.plans else 0)
        self.plans.append(
            plain_figures(plan)
            | {
                "start_s": start_s,
                "interdomain_bytes": 0,
                "fill_bytes": int(moved[-1].sum()),
                "migration_bytes": int(moved[:-1].sum()),
            }
        )
        homes = page_homes(scenario, plan, world.segments)
        policy = Policy.of(plan, copies._replace(kind=after), self._nearest, homes)
        self.world = world._replace(policy=policy, routes=routes)
        if scenario.channels:
            self._carry_channels()
        self._room_bytes = np.minimum(Quotas.of(scenario, plan).lru_bytes, MAX_BYTES)
        self._resize(self._room_bytes)
        self._copies_bytes = stored_by_owner(scenario, plan).sum(axis=0)
        self._chain = 1 + max(map(len, plan.ancestors()), default=0) + bool(plan.pool)
        self._note_held()

    def _resize(self, room_bytes: Floats) -> None:
        """Give the areas their room, which is by site and owner."""
        world, room = self.world, room_bytes.T[: len(self.held_bytes)].astype(np.int64)
        if self.priced:
            self.priced.capacity[:], copies = room, world.policy.copies
            follow_plan(self.priced, copies, world.segments, copies.clock[NOW])
        if self.plan.pool and self.plan.pool.front:
            front = (room * self.plan.pool.front).astype(np.int64)
            room = np.hstack([room - front, front])
        set_capacities(world.areas, room.ravel())

    def replay(self, requests: Records) -> None:
        """Serve requests at their own times, whatever became of those before them."""
        if not len(requests):
            return
        if self._outage.caches:
            requests = requests.copy()
            requests["site"] = self.cache_of[requests["site"]]
        seat(self.world.playback, requests["viewer"].max() + 1)
        self.make_room(len(requests), len(requests))
        self.serve(requests)

    def make_room(self, requests: int, downloads: int) -> None:
        """Prepare for that many requests, and for that many downloads to end."""
        self.rows.make_room(downloads)
        if not self.priced:
            reserve(self.world.areas, requests * self._chain)

    def serve(self, requests: Records) -> None:
        totals = self.world.tally.totals["interdomain"]
        before = int(totals[0])
        serve(self.world, self.priced, requests)
        self.plans[-1]["interdomain_bytes"] += int(totals[0]) - before
        self._note_held()

    def _note_held(self) -> None:
        owners = len(self.held_bytes)
        areas = self.world.areas
        used = self.priced.used if self.priced else areas.used - areas.arriving
        held = self._copies_bytes[:owners] + used.reshape(owners, -1).sum(axis=1)
        self.held_bytes = np.maximum(self.held_bytes, held)

    def warm_up(self, sessions: Sessions) -> None:
        """Play sessions into the caches, and count what they take from the origin as fill."""
        world, past = self.world, np.column_stack(sessions[1:])
        past[:, 0] = self.cache_of[past[:, 0]]
        for start in range(0, len(past), _WARM_UP_SESSIONS):
            batch = past[start : start + _WARM_UP_SESSIONS]
            # Pages may be freed and taken again, but no more are in use than the sessions span.
            pages = int(((batch[:, -1] >> world.areas.page_bits) + 2).sum())
            reserve(world.areas, pages * self._chain)
            self.plans[0]["fill_bytes"] += warm_up(world, batch)
        start_backlog(world.traffic, world.routes, 0)


def _manner(plan: Plan) -> tuple[object, ...]:
    """Return what the areas are built for. Under a plan that differs in this, they start empty."""
    half_life_s = plan.eviction != "lru" and plan.half_life_s
    return plan.eviction, half_life_s, bool(plan.pool and plan.pool.front), bool(plan.prices)


def _empty_areas(scenario: Scenario, segments: Segments, plan: Plan) -> Areas:
    columns = scenario.topology.origin * (2 if plan.pool and plan.pool.front else 1)
    owner = segments.by_page(Leases.of(scenario).owner) if scenario.tenants else None
    return Areas.empty(
        columns, segments.pages, segments.page_bits, owner, plan.eviction, plan.half_life_s
    )


def _is_down(ends: tuple[int, int], outage: Outage) -> bool:
    return ends in outage.links or ends[::-1] in outage.links
