"""Three plain sentences on what an emulated comparison of planners shows, for a newcomer."""

from collections.abc import Sequence

from telcocdn.formats.results import Run
from telcocdn.model.units import LONG_TIME, SIZE

_ORIGIN = "the origin (the video provider's server, outside the ISP)"
_SAME = 0.01
"""The relative difference below which two amounts are called about the same."""


def conclusion(runs: Sequence[Run]) -> list[str]:
    """Set the planner that took least from the origin against the next, of two or more."""
    if idle := [run["planner"] for run in runs if not run["metrics"]["delivered_bytes"]]:
        nothing = f"No video reached a viewer under {_listed(idle)}, so this run compares nothing."
        return [nothing, _trust(runs)]
    best, second, *_ = sorted(runs, key=_origin_bytes)
    return [
        _origin(best, second),
        f"{_links(best, second)}; its viewers {_viewing(best)}, "
        f"while those of {second['planner']} {_viewing(second)}.",
        _trust(runs),
    ]


def _origin_bytes(run: Run) -> float:
    return float(run["metrics"]["interdomain_bytes"] + run["metrics"]["fill_bytes"])


def _origin(best: Run, second: Run) -> str:
    name, other, own, theirs = (
        best["planner"],
        second["planner"],
        best["metrics"],
        second["metrics"],
    )
    least, more = _origin_bytes(best), _origin_bytes(second)
    if _alike(least, more):
        lead = f"The planners {name} and {other} tied for taking the least from {_ORIGIN}: "
        lead += f"{name} took {SIZE.rounded(least)}"
    else:
        lead = f"The planner {name} took the least from {_ORIGIN}: {SIZE.rounded(least)}, "
        lead += f"{_difference(least, more)} the next best, {other}"
    streaming, fill = (
        f"{SIZE.rounded(own[key])} {purpose} ({other}: {SIZE.rounded(theirs[key])})"
        for key, purpose in (
            ("interdomain_bytes", "streamed while viewers watched"),
            ("fill_bytes", "of fill to stock the caches"),
        )
    )
    return f"{lead}, made up of {streaming} and {fill}."


def _links(best: Run, second: Run) -> str:
    own, theirs = best["metrics"]["isp_bytes"], second["metrics"]["isp_bytes"]
    return (
        f"On the ISP's own links {best['planner']} moved {SIZE.rounded(own)}, "
        f"{_difference(own, theirs)} {second['planner']}"
    )


def _alike(amount: float, other: float) -> bool:
    return abs(amount - other) <= _SAME * other


def _difference(amount: float, other: float) -> str:
    """Return the words between an amount and the name of the one that it is compared with."""
    if _alike(amount, other):
        return "about the same as"
    side = "more" if amount > other else "less"
    # There is no percentage of nothing, and "100% less" would claim that nothing is left.
    if not other or amount < _SAME * other:
        return f"{SIZE.rounded(abs(amount - other))} {side} than"
    return f"{abs(amount / other - 1):,.0%} {side} than"


def _viewing(run: Run) -> str:
    metrics = run["metrics"]
    if not metrics["startup_s"]:
        return "never saw a picture"
    wait = f"typically waited {LONG_TIME.rounded(metrics['startup_s']['median'])} for the picture"
    if not (stalls := metrics["stalls"]):
        return f"{wait} and never saw it freeze"
    times = "once" if stalls == 1 else f"{stalls:,} times"
    return f"{wait} and saw it freeze {times}, for {LONG_TIME.rounded(metrics['stalled_s'])} in all"


def _trust(runs: Sequence[Run]) -> str:
    slowed = [run["planner"] for run in runs if run["host"]["bottleneck"]]
    failed = [run["planner"] for run in runs if run["metrics"]["failed_requests"]]
    machine = "This machine kept up"
    if slowed:
        machine = (
            f"This machine was too busy under {_listed(slowed)}, so waits and freezes "
            "may be its doing and not the planners'"
        )
    if failed:
        return (
            f"{machine}; requests failed under {_listed(failed)}, so the bytes are no fair "
            "comparison, as video that never arrives costs nothing."
        )
    if slowed:
        return f"{machine}; the byte counts still hold, for this one run."
    return f"{machine} and no request failed, but one run is an example and not a ranking."


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
