"""The controller's recent traffic, and each planner's totals, for the dashboard."""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from controller.control.loop import ControlLoop
from controller.forwarding import Document
from telcocdn.formats.http.origin_reasons import OriginReason
from telcocdn.model.delivery import SOURCES

EVERY_S, KEPT_S = 2.0, 600.0

_FILL = f"origin {OriginReason.FILL}"


class Observation(NamedTuple):
    """The deployment at one moment."""

    counters: Mapping[str, Mapping[str, float]]
    """By cache, the bytes that it has served from each source, and fetched for each reason."""
    link_bps: float | None
    """The sum over the ISP's links, if switches measure it."""
    plan: tuple[int, str] | None
    """The number and the planner of the plan in force."""
    coming: str | None
    """The planner of the plan that is being rolled out."""
    faults: frozenset[str]


def observe(loop: ControlLoop) -> Observation:
    state, names = loop.store.state, loop.inventory.scenario.topology.names
    rates = [
        bps for ends, bps in loop.forwarding.traffic.rates_bps().items() if names[-1] not in ends
    ]
    faults = {f"link {names[a]} – {names[b]}" for a, b in loop.forwarding.survey().dead}
    faults |= {f"cache {name}" for name in loop.rollout.dead_servers()}
    return Observation(
        {cache.name: _counters(cache.status) for cache in loop.servers if cache.status},
        sum(rates) if rates else None,
        (state.current.number, state.current.planner) if state.current else None,
        state.target.planner if state.target else None,
        frozenset(faults),
    )


def _counters(status: Mapping[str, Any]) -> dict[str, float]:
    served = status.get("bytes_by_source", {})
    # An older cache tells only what it has passed on to viewers.
    reasons = status.get("origin_bytes_by_reason", {OriginReason.UNHELD: served.get("origin", 0)})
    return {**served, **{f"origin {reason}": size for reason, size in reasons.items()}}


class History:
    """The samples and marks of the last minutes, and totals since this controller began to lead.

    A planner's totals cover only the time in which nothing was out of service, and no copy was
    fetched. Its fill is counted apart.
    """

    def __init__(self) -> None:
        self._samples: deque[Document] = deque(maxlen=round(KEPT_S / EVERY_S))
        self._marks: deque[Document] = deque(maxlen=200)
        self._totals = defaultdict[str, Counter[str]](Counter)
        self._counted: dict[str, Mapping[str, float]] = {}
        self._last: tuple[float, Observation] | None = None
        self._lock = threading.Lock()

    def record(self, now_s: float, seen: Observation) -> None:
        with self._lock:
            added, last, self._last = self._added(seen), self._last, (now_s, seen)
            if not last or (span_s := now_s - last[0]) <= 0:
                return
            self._mark(now_s, last[1], seen)
            rates = {name: round(8 * size / span_s) for name, size in added.items()}
            self._samples.append(
                {
                    "time_s": round(now_s, 1),
                    "planner": seen.plan and seen.plan[1],
                    "viewers_bps": {source: rates.get(source, 0) for source in SOURCES},
                    "origin_bps": {
                        r: bps for r in OriginReason if (bps := rates.get(f"origin {r}"))
                    },
                }
            )
            self._total(span_s, added, last[1], seen)

    def document(self, now_s: float) -> Document:
        with self._lock:
            return {
                "time_s": now_s,
                "samples": [*self._samples],
                "marks": [each for each in self._marks if each["time_s"] > now_s - KEPT_S],
                "planners": {name: dict(totals) for name, totals in self._totals.items()},
            }

    def _added(self, seen: Observation) -> dict[str, float]:
        """Return the bytes since the last observation. A cache that restarts counts from zero."""
        added = defaultdict[str, float](float)
        for cache, counters in seen.counters.items():
            before, self._counted[cache] = self._counted.get(cache, counters), counters
            has_restarted = any(counters.get(name, 0) < size for name, size in before.items())
            for name, size in counters.items():
                added[name] += size - (0 if has_restarted else before.get(name, 0))
        return added

    def _mark(self, now_s: float, before: Observation, seen: Observation) -> None:
        marks = [("fault", f"{part} is down") for part in sorted(seen.faults - before.faults)]
        marks += [("recovery", f"{part} is back") for part in sorted(before.faults - seen.faults)]
        if seen.plan and seen.plan != before.plan:
            marks.append(("plan", "plan {} by {}".format(*seen.plan)))
        self._marks.extend({"time_s": now_s, "kind": kind, "text": text} for kind, text in marks)

    def _total(
        self, span_s: float, added: dict[str, float], before: Observation, seen: Observation
    ) -> None:
        planner, fill = seen.plan and seen.plan[1], added.get(_FILL, 0)
        if fill and (filled_for := seen.coming or before.coming or planner):
            self._totals[filled_for].update({"fill_bytes": round(fill)})
        is_steady = before.plan and before.plan[1] == planner and seen.coming in (None, planner)
        if not (planner and is_steady) or fill or before.faults or seen.faults:
            return
        counted = {
            "seconds": span_s,
            "viewer_bytes": sum(added.get(source, 0) for source in SOURCES),
            "local_bytes": added.get("local", 0),
            "origin_bytes": sum(added.get(f"origin {reason}", 0) for reason in OriginReason),
        }
        if seen.link_bps is not None:
            counted["link_bytes"] = seen.link_bps * span_s / 8
        self._totals[planner].update({name: round(amount) for name, amount in counted.items()})
