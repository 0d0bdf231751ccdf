"""The text of `plan --explain`: where one video is stored, and how each site gets it."""

from collections import defaultdict

import numpy as np

from telcocdn.errors import unknown
from telcocdn.formats.io.schema import normal_text
from telcocdn.model.plan import NOWHERE, Plan, Way
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import RATE, SIZE
from telcocdn.report.tables import percent


def video_number(scenario: Scenario, name: str) -> int:
    names = [video.name for video in scenario.catalog.videos]
    if normal_text(name) not in names:
        raise unknown("video", name, names)
    return names.index(normal_text(name))


def explain(scenario: Scenario, plan: Plan, video: int) -> list[str]:
    catalog, names, pushed = scenario.catalog, scenario.topology.names, plan.pushed
    ways = defaultdict(list)
    for way in plan.ways.select(catalog.video[plan.ways.representation] == video):
        ways[way.site, way.representation].append(way)
    lines = []
    for rep in np.flatnonzero(catalog.video == video).tolist():
        wanted, holders = scenario.demand_bps[:, rep], np.flatnonzero(plan.stored[:, rep])
        homes = [names[site] + " (on demand)" * (not pushed[site, rep]) for site in holders]
        lines += [
            f"{catalog.keys[rep]}{', the master' * (rep == catalog.master[rep].item())}: "
            f"{SIZE.rounded(catalog.size_bytes[rep])}, {RATE.rounded(wanted.sum())} of demand",
            f"  Stored at {', '.join(homes) or 'no site'}",
        ]
        for site in range(len(wanted)):
            if plan.stored[site, rep]:
                how = "from its own store"
            elif listed := ways[site, rep]:
                how = "; ".join(_way(scenario, plan, way) for way in listed)
            else:
                how = _unplanned(scenario, plan, site, len(holders) > 0)
            width = max(map(len, names[:-1]))
            lines.append(f"  {names[site]:{width}}  {RATE.rounded(wanted[site]):>10}  {how}")
    return lines


def _way(scenario: Scenario, plan: Plan, way: Way) -> str:
    names, worker = scenario.topology.names, way.transcode_at
    text = f"from {names[way.source]}{_paths(scenario, plan, way.source, way.site)}"
    if worker != NOWHERE:
        master = f"the master at {names[way.source]}{_paths(scenario, plan, way.source, worker)}"
        text = (
            f"transcoded at {names[worker]} from {master if worker != way.source else 'its master'}"
            + f", and sent on{_paths(scenario, plan, worker, way.site)}" * (worker != way.site)
        )
    return text if way.share == 1 else f"{percent(way.share)} {text}"


def _unplanned(scenario: Scenario, plan: Plan, site: int, stored: bool) -> str:
    origin = scenario.topology.origin
    text = f"from origin{_paths(scenario, plan, origin, site)}"
    if plan.pool and any(plan.lru_bytes.values()):
        return "through each segment's home in the pool, which fetches what it lacks"
    if plan.cooperative and stored:
        return "from the nearest site that holds it"
    if plan.cooperative and any(plan.lru_bytes.values()):
        return f"{text}, unless a cache has kept it"
    return f"{text}, unless its cache has kept it" if plan.lru_bytes.get(site) else text


def _paths(scenario: Scenario, plan: Plan, src: int, dst: int) -> str:
    names, paths = scenario.topology.names, plan.routes.get((src, dst), ())
    hops = [" > ".join(names[node] for node in via[1:-1]) for via, _ in paths]
    if len(paths) < 2:
        return f" via {hops[0]}" if any(hops) else ""
    shares = (
        f"{percent(path.share)} {f'via {via}' if via else 'directly'}"
        for path, via in zip(paths, hops, strict=True)
    )
    return f" ({', '.join(shares)})"
