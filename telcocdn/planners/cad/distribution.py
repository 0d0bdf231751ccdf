"""CAD's main loop: fetch or transcode each representation that a site does not store."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.model.flows import trace_paths, weighted_paths
from telcocdn.model.plan import NOWHERE, Way, Ways, WeightedPath
from telcocdn.model.scenario import Scenario
from telcocdn.planners.cad.objectives import LeastUtilization, Objective
from telcocdn.planners.cad.paths import Flow, find_sources
from telcocdn.planners.cad.single_path import Demands, Network, serve_small

# Three times 0.1 cores must fit in 0.3.
_ROUNDING = 1 + 1e-9


class _Option(NamedTuple):
    flow: Flow
    transcoded: bool = False
    cores: float = 0.0


class Distributor:
    """CAD's greedy assignment of a source and paths to each demand that is not stored locally.

    It takes demands one at a time, and tracks the remaining link and processor capacity.
    """

    def __init__(
        self, scenario: Scenario, stored: Bools, objective: Objective, transcoding: bool
    ) -> None:
        self.ways: list[Ways] = []
        self.routes: dict[tuple[int, int], tuple[WeightedPath, ...]] = {}
        self._scenario = scenario
        self._stored = stored
        self._holders_of = np.ascontiguousarray(stored.T)
        self._objective = objective
        self._transcoding = transcoding
        self._arcs, self._network = scenario.topology.arcs, Network.of(scenario)
        self._load_bps = scenario.topology.background_bps.copy()
        usable = scenario.max_cpu_utilization * _ROUNDING
        self._free_cores = np.array([site.cores * usable for site in scenario.topology.sites])
        # The current site's part of the paper's aggregate traffic map F, by source and arc.
        self._traffic_bps = np.zeros((len(scenario.topology.names), len(self._arcs.tail)))

    def serve(self, site: int, reps: Ints) -> None:
        """Serve all of one site's demands in order, and make its routes."""
        demands, position = self._demands(site, reps), 0
        state = self._load_bps, self._free_cores, self._traffic_bps
        ways: list[Way] = []
        while True:
            if type(self._objective) is LeastUtilization:
                position = serve_small(
                    self._network, self._holders_of, site, demands, position, *state
                )
            if position == len(reps):
                break
            rep = int(reps[position])
            offers = self._fetch(site, rep), self._create(site, demands, position)
            best = min(filter(None, offers), key=self._rank, default=None)
            ways += self._commit(site, rep, best or self._overflow(site, rep))
            position += 1

        listed = demands.source != NOWHERE
        workers, count = np.where(demands.transcoded, site, NOWHERE)[listed], listed.sum()
        sites, sources = np.full(count, site), demands.source[listed]
        self.ways += [Ways(sites, reps[listed], sources, workers, np.ones(count)), Ways.of(ways)]
        # The paper's CALCTERULES, except that the result is whole paths.
        chosen = self._traffic_bps.any(axis=1) & ~self._network.fixed.senders
        for source in np.flatnonzero(chosen).tolist():
            flows = self._by_link(self._traffic_bps[source])
            self.routes[source, site] = weighted_paths(flows, source, site)
        self._traffic_bps[:] = 0

    def _demands(self, site: int, reps: Ints) -> Demands:
        scenario, catalog = self._scenario, self._scenario.catalog
        rate_bps, master = scenario.demand_bps[site, reps], catalog.master[reps]
        viewers = rate_bps / catalog.bitrate_bps[reps]
        allowed = (catalog.cpu_s[reps] <= scenario.max_transcode_latency_s) & self._transcoding
        cores = np.where(allowed, viewers / catalog.segment_s * catalog.cpu_s[reps], np.inf)
        outcome = np.full(len(reps), NOWHERE), np.zeros(len(reps), dtype=bool)
        return Demands(
            reps, rate_bps, master, viewers * catalog.bitrate_bps[master], cores, *outcome
        )

    def _by_link(self, flow_bps: Floats) -> dict[tuple[int, int], float]:
        return {
            (int(self._arcs.tail[arc]), int(self._arcs.head[arc])): float(flow_bps[arc])
            for arc in np.flatnonzero(flow_bps)
        }

    def _holders(self, rep: int) -> list[int]:
        holders: list[int] = np.flatnonzero(self._stored[:, rep]).tolist()
        return holders

    def _route(self, sources: list[int], site: int, rate_bps: float) -> Flow | None:
        state = self._scenario, self._network.fixed, self._objective, self._load_bps
        return find_sources(*state, sources, site, rate_bps)

    def _fetch(self, site: int, rep: int) -> _Option | None:
        sources = [*self._holders(rep), self._scenario.topology.origin]
        flow = self._route(sources, site, self._scenario.demand_bps[site, rep])
        return None if flow is None else _Option(flow)

    def _create(self, site: int, demands: Demands, position: int) -> _Option | None:
        """CREATEREPAT: transcode here, from a master that is here or at another site."""
        cores, master = demands.cores[position], demands.master[position]
        if self._free_cores[site] <= 0 or cores > self._free_cores[site]:
            return None
        if self._stored[site, master]:
            return _Option(Flow.chosen(np.zeros_like(self._load_bps)), True, cores)
        flow = self._route(self._holders(master), site, demands.master_bps[position])
        return None if flow is None else _Option(flow, True, cores)

    def _overflow(self, site: int, rep: int) -> _Option:
        """Demand that fits nowhere keeps its initial status: the origin, on the default path."""
        topology, fixed = self._scenario.topology, self._network.fixed
        flow, rate_bps = np.zeros_like(self._load_bps), self._scenario.demand_bps[site, rep]
        if fixed.senders[topology.origin]:
            at = fixed.entries(topology.origin, site)
            flow[fixed.arc[at]] = rate_bps * fixed.share[at]
            return _Option(Flow(flow, np.zeros_like(flow), {topology.origin: rate_bps}))
        flow[topology.arcs_along(topology.shortest_path(topology.origin, site))] = rate_bps
        return _Option(Flow.chosen(flow))

    def _rank(self, option: _Option) -> tuple[float, float, float]:
        # Most demands miss the busiest link, so ties in the score are the rule.
        flow_bps = option.flow.total_bps
        return (
            self._objective.score(self._arcs, self._load_bps + flow_bps),
            flow_bps[self._arcs.is_ingress].sum(),
            flow_bps.sum(),
        )

    def _commit(self, site: int, rep: int, option: _Option) -> list[Way]:
        """Reserve an option's links and cores, and return its ways: the paper's UPDATEDPANDTE."""
        self._load_bps += option.flow.total_bps
        self._free_cores[site] -= option.cores
        by_source: defaultdict[int, float] = defaultdict(float, option.flow.fixed_bps)
        for via, rate_bps in trace_paths(self._by_link(option.flow.chosen_bps), site):
            by_source[via[0]] += rate_bps
            self._traffic_bps[via[0], self._scenario.topology.arcs_along(via)] += rate_bps
        if not option.transcoded and set(by_source) <= {self._scenario.topology.origin}:
            return []
        sent = by_source or {site: 1.0}
        total = sum(sent.values())
        worker = site if option.transcoded else NOWHERE
        return [Way(site, rep, source, worker, rate / total) for source, rate in sent.items()]
