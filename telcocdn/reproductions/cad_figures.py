"""The CAD paper's Figures 3 to 5, with a panel for each kind of ranking."""

from collections.abc import Sequence
from itertools import zip_longest
from statistics import fmean
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from telcocdn.formats.results import Run
from telcocdn.report.columns import METRICS
from telcocdn.report.curves import Curves, panels
from telcocdn.report.estimate import Estimate
from telcocdn.report.page import ReportFigure
from telcocdn.report.plots import draw_box, draw_series
from telcocdn.report.style import legend
from telcocdn.reproductions.cad_study import (
    BASE_Q,
    NO_TRANSCODING,
    PLANNERS,
    QS,
    RANKINGS,
    STORAGES,
    Study,
)

_BASE = "10% storage and q = 5; means over the seeds."
_BY_Q = "10% storage; bars are 95% intervals."


def exhibits(study: Study) -> list[ReportFigure]:
    simulated = [
        ReportFigure("figure-3a", "Figure 3a: inter-domain traffic", _BASE, _traffic(study)),
        ReportFigure(
            "figure-3c",
            "Figure 3c: inter-domain traffic that transcoding saves",
            _BASE,
            _saved(study),
        ),
        ReportFigure(
            "figure-4",
            "Figure 4: transcoding latency",
            "Boxes are the seeds' mean quartiles, and whiskers span all values; q = 5.",
            _latency(study),
        ),
        ReportFigure(
            "figure-5a", "Figure 5a: inter-domain traffic", _BY_Q, _by_q(study, "interdomain_bytes")
        ),
        ReportFigure("figure-5c", "Figure 5c: MLU", _BY_Q, _by_q(study, "mlu")),
        ReportFigure(
            "storage",
            "Inter-domain traffic by storage",
            "q = 5; bars are 95% intervals.",
            _by_storage(study),
        ),
    ]
    return simulated + (_buffers(study) if study.emulated else [])


def _three_panels() -> tuple[Figure, dict[str, Axes]]:
    figure = Figure((10.4, 3))
    by_ranking = dict(zip(RANKINGS, figure.subplots(1, len(RANKINGS)), strict=True))
    for ranking, axes in by_ranking.items():
        axes.set_title(f"{ranking} rankings")
    return figure, by_ranking


def _mean_series(runs: Sequence[Run], name: str) -> dict[str, Any]:
    points = zip_longest(*(run["series"][name] for run in runs))
    means = [Estimate.of(seeds).mean for seeds in points]
    return {"interval_s": runs[0]["series"]["interval_s"], name: means}


def _traffic(study: Study) -> Figure:
    figure, by_ranking = _three_panels()
    for ranking, axes in by_ranking.items():
        series = [_mean_series(study.runs(p, ranking), "interdomain_bps") for p in PLANNERS[:3]]
        lines = draw_series(axes, series, "interdomain_bps", study.duration_s)
    legend(figure, lines, PLANNERS[:3])
    return figure


def _saved(study: Study) -> Figure:
    figure, by_ranking = _three_panels()
    name = "interdomain_bps"
    for ranking, axes in by_ranking.items():
        cad, plain = (_mean_series(study.runs(p, ranking), name) for p in ("cad", NO_TRANSCODING))
        saved = [without - rate for rate, without in zip(cad[name], plain[name], strict=False)]
        draw_series(axes, [cad | {name: saved}], name, study.duration_s)
        axes.set_ylabel(axes.get_ylabel().replace("Inter-domain traffic", "Traffic saved"))
    return figure


def _latency(study: Study) -> Figure:
    figure, by_ranking = _three_panels()
    for ranking, axes in by_ranking.items():
        for position, storage in enumerate(STORAGES):
            runs = study.runs("cad", ranking, storage=storage)
            if spreads := [s for run in runs if (s := run["metrics"]["transcode_latency_s"])]:
                box = {rank: fmean(spread[rank] for spread in spreads) for rank in spreads[0]}
                box |= {
                    "min": min(s["min"] for s in spreads),
                    "max": max(s["max"] for s in spreads),
                }
                draw_box(axes, box, position, 0, widths=0.5)
        axes.set_xticks(range(len(STORAGES)), STORAGES)
        axes.set(xlabel="Storage at each site", ylabel="Latency (s)")
        axes.set(xlim=(-0.6, len(STORAGES) - 0.4), ylim=(0, None))
        axes.grid(axis="y")
    return figure


def _estimate(runs: Sequence[Run], metric: str) -> Estimate:
    return Estimate.of(run["metrics"][metric] for run in runs)


def _by_q(study: Study, metric: str) -> Figure:
    def curves(ranking: str) -> Curves:
        return {
            p: {q: _estimate(study.runs(p, ranking, q=q), metric) for q in QS} for p in PLANNERS
        }

    return panels({f"{r} rankings": curves(r) for r in RANKINGS}, "q", METRICS[metric])


def _by_storage(study: Study) -> Figure:
    metric = "interdomain_bytes"

    def curve(planner: str, ranking: str) -> dict[str, Estimate]:
        return {s: _estimate(study.runs(planner, ranking, storage=s), metric) for s in STORAGES}

    curves = {f"{r} rankings": {p: curve(p, r) for p in PLANNERS} for r in RANKINGS}
    return panels(curves, "Storage at each site", METRICS[metric])


def _buffers(study: Study) -> list[ReportFigure]:
    planners, name = PLANNERS[:2], "buffer_segments"
    over_time = Figure((5.2, 3.1))
    series = [_mean_series(study.emulated[BASE_Q, p], name) for p in planners]
    until_s = max(len(each[name]) * each["interval_s"] for each in series)
    legend(over_time, draw_series(over_time.subplots(), series, name, until_s), planners)
    curves = {p: {q: _estimate(study.emulated[q, p], name) for q in QS} for p in planners}
    emulated = "Real traffic: a scaled excerpt of Saturday evening, with correlated rankings"
    return [
        ReportFigure("figure-3b", "Figure 3b: buffer occupancy", f"{emulated}; {_BASE}", over_time),
        ReportFigure(
            "figure-5b",
            "Figure 5b: buffer occupancy",
            f"{emulated}; {_BY_Q}",
            panels({"": curves}, "q", METRICS[name]),
        ),
    ]
