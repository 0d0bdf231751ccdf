"""CAD's main loop: fetch or create each representation that a site does not store."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from telcocdn.model.arrays import Bools, Floats
from telcocdn.model.flows import trace_paths, weighted_paths
from telcocdn.model.plan import NOWHERE, Routes, Way
from telcocdn.model.scenario import Scenario
from telcocdn.planners.cad.objectives import Objective
from telcocdn.planners.cad.paths import find_paths

_Flows = defaultdict[tuple[int, int], float]

# Three times 0.1 cores must fit in 0.3.
_ROUNDING = 1 + 1e-9


class _Option(NamedTuple):
    flow_bps: Floats
    transcoded: bool = False
    cores: float = 0.0


class Distributor:
    """Takes demands one at a time, and tracks what is left of links and processors."""

    def __init__(
        self, scenario: Scenario, stored: Bools, objective: Objective, transcoding: bool
    ) -> None:
        self.ways: list[Way] = []
        self._scenario = scenario
        self._stored = stored
        self._objective = objective
        self._transcoding = transcoding
        self._arcs = scenario.topology.arcs
        self._load_bps = np.zeros(len(self._arcs.tail))
        usable = scenario.max_cpu_utilization * _ROUNDING
        self._free_cores = [site.cores * usable for site in scenario.topology.sites]
        # The paper's aggregate traffic map F: by pair of nodes, the traffic on each link.
        self._traffic: defaultdict[tuple[int, int], _Flows] = defaultdict(lambda: _Flows(float))

    def serve(self, site: int, rep: int) -> None:
        options = [option for option in (self._fetch(site, rep), self._create(site, rep)) if option]
        best = min(options, key=self._rank) if options else self._overflow(site, rep)
        self._commit(site, rep, best)

    def routes(self) -> Routes:
        """CALCTERULES, as whole paths."""
        return {pair: weighted_paths(flows, *pair) for pair, flows in self._traffic.items()}

    def _holders(self, rep: int) -> list[int]:
        holders: list[int] = np.flatnonzero(self._stored[:, rep]).tolist()
        return holders

    def _route(self, sources: list[int], site: int, rate_bps: float) -> Floats | None:
        return find_paths(self._scenario, self._objective, self._load_bps, sources, site, rate_bps)

    def _fetch(self, site: int, rep: int) -> _Option | None:
        sources = [*self._holders(rep), self._scenario.topology.origin]
        flow = self._route(sources, site, self._scenario.demand_bps[site, rep])
        return None if flow is None else _Option(flow)

    def _create(self, site: int, rep: int) -> _Option | None:
        """CREATEREPAT: transcode here, from a master that is here or at another site."""
        scenario, catalog = self._scenario, self._scenario.catalog
        in_time = catalog.cpu_s[rep] <= scenario.max_transcode_latency_s
        if not (self._transcoding and in_time and self._free_cores[site] > 0):
            return None
        viewers = scenario.demand_bps[site, rep] / catalog.bitrate_bps[rep]
        cores = viewers / catalog.segment_s * catalog.cpu_s[rep]
        if cores > self._free_cores[site]:
            return None
        master = catalog.master[rep]
        if self._stored[site, master]:
            return _Option(np.zeros_like(self._load_bps), True, cores)
        flow = self._route(self._holders(master), site, viewers * catalog.bitrate_bps[master])
        return None if flow is None else _Option(flow, True, cores)

    def _overflow(self, site: int, rep: int) -> _Option:
        """Demand that fits nowhere keeps its initial status: the origin, on the default path."""
        topology = self._scenario.topology
        flow = np.zeros_like(self._load_bps)
        path = topology.arcs_along(topology.shortest_path(topology.origin, site))
        flow[path] = self._scenario.demand_bps[site, rep]
        return _Option(flow)

    def _rank(self, option: _Option) -> tuple[float, float, float]:
        # Most demands miss the busiest link, so ties in the score are the rule.
        return (
            self._objective.score(self._arcs, self._load_bps + option.flow_bps),
            option.flow_bps[self._arcs.is_ingress].sum(),
            option.flow_bps.sum(),
        )

    def _commit(self, site: int, rep: int, option: _Option) -> None:
        """UPDATEDPANDTE."""
        self._load_bps += option.flow_bps
        self._free_cores[site] -= option.cores
        flows = {
            (int(self._arcs.tail[arc]), int(self._arcs.head[arc])): float(option.flow_bps[arc])
            for arc in np.flatnonzero(option.flow_bps)
        }
        by_source: defaultdict[int, float] = defaultdict(float)
        for via, rate_bps in trace_paths(flows, site):
            by_source[via[0]] += rate_bps
            for hop in range(len(via) - 1):
                self._traffic[via[0], site][via[hop], via[hop + 1]] += rate_bps
        if not option.transcoded and set(by_source) <= {self._scenario.topology.origin}:
            return
        sent = by_source or {site: 1.0}
        total = sum(sent.values())
        worker = site if option.transcoded else NOWHERE
        self.ways += [Way(site, rep, source, worker, rate / total) for source, rate in sent.items()]
