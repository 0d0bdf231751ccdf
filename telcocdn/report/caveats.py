"""What a reader must know of how runs were made, for one run of each planner or a sweep's many."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from telcocdn.formats.results import Run, model_of
from telcocdn.model.units import RATE

FULL = 0.93
"""The utilization from which a link counts as full. Headers take the last 5% of a simulated one."""

_MODELS = {
    "flows": "The model flows shares links among downloads as a fluid, without packets or loss.",
    "replay": "The model replay runs only where links have room, and delays no request; it "
    "estimates buffers, start-up delays and stalls from the load on the links.",
}


def model_notes(runs: Sequence[Run]) -> Iterator[str]:
    """Say which of the simulator's models ran, and what each leaves out."""
    planners = defaultdict(list)
    for planner, own in _by_planner(runs).items():
        for model, count in Counter(model_of(run, None) for run in own).items():
            planners[model].append(f"{planner}{_how_often(count, own)}")
    said = (f"{model} for {', '.join(names)}" for model, names in planners.items())
    yield f"The simulator's model was {'; and '.join(said)}."
    stated = {run.get("model") for run in runs}
    yield from (note for model, note in _MODELS.items() if model in stated)
    if any(run.get("channels") for run in runs):
        yield (
            "Live channels are steady flows that go before downloads. They count in the bytes, "
            "and not in the sessions, delays, stalls and score, which are of on-demand viewers."
        )
    if None in stated:
        yield "Buffers, start-up delays and stalls are estimates from the load on the links."


def score_notes(runs: Sequence[Run]) -> Iterator[str]:
    """State the score's weights, and whether it comes from a sample."""
    weights = (run["qoe_weights"] for run in runs if "qoe_weights" in run)
    yield from dict.fromkeys(
        f"The QoE score (Yin et al.) is, by segment, the bitrate less {each['switching']:g} × the "
        f"steps in bitrate, {RATE.rounded(each['stall_bps'])} for each second stalled and "
        f"{RATE.rounded(each['startup_bps'])} for each second of start-up."
        for each in weights
    )
    steps = {run.get("session_step", 1) for run in runs}
    if max(steps) > 1:
        yield (
            f"Sessions were sampled, {'down to ' * (len(steps) > 1)}one in {max(steps):,}, for the "
            "score, the time watched, the share stalled, the CDFs and the table of sessions."
        )


def background_notes(runs: Sequence[Run]) -> Iterator[str]:
    if any(link.get("background_bytes") for run in runs for link in run["links"]):
        yield "The links' bytes, rates and utilization include background traffic."


def run_warnings(runs: Sequence[Run], *, emulated: bool) -> Iterator[str]:
    for planner, own in _by_planner(runs).items():
        if slowed := sum(bool(run.get("host", {}).get("bottleneck")) for run in own):
            yield (
                f"{planner}: this machine was the bottleneck{_how_often(slowed, own)}, so buffers, "
                "latency and MLU reflect it and not the scenario; stop other work or lower the "
                "demand"
            )
        if failed := [run for run in own if run.get("failures")]:
            count = sum(run["metrics"]["failed_requests"] for run in failed)
            yield f"{planner}: {count} requests failed, the first: {failed[0]['failures'][0]}"
        if count := sum(run["metrics"].get("unstarted_sessions", 0) for run in own):
            yield (
                f"{planner}: {count:,} of the sessions never started; the score counts them as "
                "waiting until the run's end"
            )
        rows = (each for run in own for each in run.get("channels", ()))
        if stalled := [*dict.fromkeys(each["channel"] for each in rows if each["stalled_s"])]:
            others = f" and of {len(stalled) - 1} more channels" * (len(stalled) > 1)
            yield f"{planner}: live viewers of {stalled[0]}{others} stalled"
        yield from (f"{planner}: {text}" for text in _full_links(own, emulated))


def _full_links(runs: Sequence[Run], emulated: bool) -> Iterator[str]:
    full = [[link for link in run["links"] if link["utilization"] >= FULL] for run in runs]
    if not any(full):
        return
    links = [link for each in full for link in each]
    worst = max(links, key=lambda link: link["utilization"])
    name, used = f"the link from {worst['from']} to {worst['to']}", worst["utilization"]
    if used > 1 and not emulated and "model" not in runs[0]:  # Old releases set no limit.
        yield f"{name} is asked for {used:.0%} of its capacity; real viewers would fall behind"
        return
    count = len({(link["from"], link["to"]) for link in links})
    which = f"{name} was" if count == 1 else f"{count} links, among them {name}, were"
    yield (
        f"{which} full{_how_often(sum(map(bool, full)), runs)}; a full link slows downloads, and "
        "its utilization does not show how much more was wanted"
    )
    if not emulated and any(link.get("live_bytes") for link in links):
        yield "live channels crossed a full link, so real viewers of them may stall more"


def _by_planner(runs: Sequence[Run]) -> dict[str, list[Run]]:
    grouped = defaultdict(list)
    for run in runs:
        grouped[run["planner"]].append(run)
    return grouped


def _how_often(count: int, runs: Sequence[Run]) -> str:
    return f" in {count} of {len(runs)} runs" if count < len(runs) else ""
