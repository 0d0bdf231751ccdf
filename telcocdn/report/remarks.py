"""The notes and warnings that accompany a run's metrics."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from telcocdn.formats.results import Run
from telcocdn.model.scenario import Scenario
from telcocdn.model.units import LONG_TIME
from telcocdn.report import caveats


def start_note(caches: str, *, compared: bool) -> str:
    """Say how the caches started, given `viewing.caches`."""
    if caches == "cold":
        return "Caches started cold, with only what the first plan pushed."
    fair = " Other caches start empty, so compare planners with viewing.caches=cold."
    return f"Plain LRU areas started warm.{fair * compared}"


def notes(
    scenario: Scenario, runs: Sequence[Run], testbed: Mapping[str, Any] | None
) -> Iterator[str]:
    history = LONG_TIME.rounded(scenario.planning.history_s)
    yield {
        "expected": "Planners had the true expected demand.",
        "perfect": "Planners knew the coming requests.",
        "forecast": f"Planners had a forecast from the requests of the last {history}.",
        "weekly": f"Planners had a forecast from the week before and the last {history}.",
    }[scenario.planning.demand]
    if (accuracy := runs[0]["metrics"].get("forecast_accuracy")) is not None:
        yield f"Its accuracy was {accuracy:.0%}."
    yield start_note(scenario.viewing.caches, compared=len(runs) > 1)
    if "isp_bytes" not in runs[0]["metrics"]:
        yield "The release that made these results left fill and migration off the links."
    if trace := runs[0].get("trace"):
        used = trace["requests"] - sum(trace["left_out"].values())
        yield f"The viewers are those of a trace: {used:,} of its {trace['requests']:,} requests."
    yield from caveats.background_notes(runs)
    yield from caveats.score_notes(runs)
    if not testbed:
        yield from caveats.model_notes(runs)
        return
    scale = testbed["scale"]
    factors = [f"{name.replace('_', ' ')} × {by:g}" for name, by in scale.items() if by != 1]
    if factors:
        yield f"Scaled to the machine: {', '.join(factors)}."
    if scale.get("duration", 1) != 1:
        yield f"This is the busiest minute, from {scenario.viewing.start_s / 3600:g} h on."
    for run in runs:
        if groups := run.get("groups"):
            split = sum(sum(share > 0 for share in group["measured"]) > 1 for group in groups)
            yield (
                f"{run['planner']}: {split} of {len(groups)} select groups carried traffic on "
                "several paths."
            )


def warnings(
    scenario: Scenario, runs: Sequence[Run], testbed: Mapping[str, Any] | None
) -> Iterator[str]:
    shortened = testbed and testbed["scale"].get("video_length", 1) != 1
    if shortened and scenario.catalog.segments.max() <= scenario.buffer_segments:
        yield (
            "the scaled videos are no longer than a buffer, so buffer occupancy says little; "
            "use fewer videos or less storage to measure it"
        )
    yield from caveats.run_warnings(runs, emulated=bool(testbed))
