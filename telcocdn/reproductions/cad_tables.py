"""Tables that compare the CAD paper's claims with our measurements."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from statistics import fmean

from telcocdn.formats.results import Run
from telcocdn.model.units import SIZE, TIME
from telcocdn.model.variation import DAY_S
from telcocdn.report.estimate import Estimate
from telcocdn.report.page import Table
from telcocdn.reproductions.cad_study import (
    NO_TRANSCODING,
    PLANNERS,
    QS,
    RANKINGS,
    STORAGES,
    Study,
)

_DAYS = {"Friday": "64%", "Saturday": "32%", "Sunday": "23%"}
_MIDNIGHTS = [day * DAY_S for day in range(len(_DAYS))]
_WHOLE, _TENTHS = "{:.0%}".format, "{:.1%}".format


def beside_the_paper(study: Study) -> Table:
    rows: list[list[str]] = []

    def add(label: str, paper: str, ours: Callable[[str], str]) -> None:
        rows.append([label, paper, *map(ours, RANKINGS)])

    for day, (name, paper) in enumerate(_DAYS.items()):
        add(f"Less inter-domain traffic than rcdn, {name}", paper, partial(_on_day, study, day))
    add("  over the three days", "-", partial(_saving, study, "rcdn", "5"))
    add("  at q = 10", "54%", partial(_saving, study, "rcdn", "10"))
    add("Less inter-domain traffic than lru", "-", partial(_saving, study, "lru", "5"))
    add("Less than without transcoding", "-", partial(_saving, study, NO_TRANSCODING, "5"))
    add("Transcoding's part of the gain on rcdn", "32%", partial(_transcoding_part, study))
    for q, ours, theirs in ("5", "21%", "21%"), ("10", "26%", "22%"):
        add(f"MLU of cad at q = {q}", ours, partial(_mlu, study, "cad", q))
        add(f"MLU of rcdn at q = {q}", theirs, partial(_mlu, study, "rcdn", q))
    add("Longest transcoding latency", "under 5 s", partial(_longest_latency, study))
    for q in QS * bool(study.emulated):
        cad, rcdn = (_metric(study.emulated[q, p], "buffer_segments") for p in ("cad", "rcdn"))
        fuller = Estimate.of(a / b - 1 for a, b in zip(cad, rcdn, strict=True) if b).text(_TENTHS)
        rows.append([f"Fuller buffers than rcdn at q = {q}", "up to 14%", "-", fuller, "-"])
    return Table("CAD with 10% storage, by the sites' rankings", ["", "paper", *RANKINGS], rows)


def origin_shares(study: Study) -> Table:
    def cell(runs: Sequence[Run]) -> str:
        sent, delivered = _metric(runs, "interdomain_bytes"), _metric(runs, "delivered_bytes")
        share = Estimate.of(a / b for a, b in zip(sent, delivered, strict=True) if b)
        return f"{share.text(_TENTHS)} ({SIZE.rounded(fmean(_metric(runs, 'fill_bytes')))})"

    rows = [
        [ranking, storage, *(cell(study.runs(p, ranking, storage=storage)) for p in PLANNERS)]
        for ranking in RANKINGS
        for storage in (STORAGES[0], STORAGES[-1])
    ]
    title = "Inter-domain share of the bytes delivered at q = 5, and the fill"
    return Table(title, ["rankings", "storage", *PLANNERS], rows, labels=2)


def _metric(runs: Sequence[Run], name: str) -> list[float]:
    return [run["metrics"][name] for run in runs]


def _less(ours: Iterable[float], theirs: Iterable[float]) -> str:
    """Planners see the same requests with the same seed, so they are compared seed by seed."""
    return Estimate.of(1 - a / b for a, b in zip(ours, theirs, strict=True) if b).text(_WHOLE)


def _on_day(study: Study, day: int, ranking: str) -> str:
    def sent(planner: str) -> list[float]:
        plans = (run["plans"] for run in study.runs(planner, ranking))
        daily = (days for days in plans if [each["start_s"] for each in days] == _MIDNIGHTS)
        return [days[day]["interdomain_bytes"] for days in daily]

    return _less(sent("cad"), sent("rcdn"))


def _saving(study: Study, baseline: str, q: str, ranking: str) -> str:
    both = (study.runs(planner, ranking, q=q) for planner in ("cad", baseline))
    return _less(*(_metric(runs, "interdomain_bytes") for runs in both))


def _transcoding_part(study: Study, ranking: str) -> str:
    cad, plain, rcdn = (
        fmean(_metric(study.runs(planner, ranking), "interdomain_bytes"))
        for planner in ("cad", NO_TRANSCODING, "rcdn")
    )
    return _WHOLE((plain - cad) / (rcdn - cad)) if rcdn > cad else "no gain"


def _mlu(study: Study, planner: str, q: str, ranking: str) -> str:
    return Estimate.of(_metric(study.runs(planner, ranking, q=q), "mlu")).text(_TENTHS)


def _longest_latency(study: Study, ranking: str) -> str:
    """Return the longest transcoding latency over all storage sizes."""
    runs = (run for storage in STORAGES for run in study.runs("cad", ranking, storage=storage))
    longest = [spread["max"] for run in runs if (spread := run["metrics"]["transcode_latency_s"])]
    return TIME.rounded(max(longest)) if longest else "-"
