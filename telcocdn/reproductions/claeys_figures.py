"""The plots that reproduce Figures 5 to 9 of Claeys et al."""

import numpy as np
from matplotlib.figure import Figure

from telcocdn.report.columns import METRICS
from telcocdn.report.curves import Curves, panels
from telcocdn.report.estimate import Estimate
from telcocdn.report.page import ReportFigure
from telcocdn.report.style import FAINT, legend, line
from telcocdn.reproductions.claeys_study import ILP, LRU, PERFECT, SWEEPS, Setting, Study, varied

_PREDICTIONS = {"forecast": ILP, "perfect": PERFECT}
_LABELS = {
    "ingress_weight": "Ingress weight",
    "period_h": "Period (h)",
    "edge_percent": "Edge storage (% of a core site's)",
}


def exhibits(study: Study) -> list[ReportFigure]:
    caption = "Leases of 5%, and the paper's preferred values for the other settings."
    figures = {
        "5": ("mean use by ingress weight", _use(study, "ingress_weight")),
        "6": ("mean use by period", _use(study, "period_h")),
        "7": ("migration by period", _migration(study)),
        "8": ("mean use by edge storage", _use(study, "edge_percent")),
        "9": ("how the peak load spreads over the links", _spread(study)),
    }
    return [
        ReportFigure(f"figure-{number}", f"Figure {number}: {title}", caption, figure)
        for number, (title, figure) in figures.items()
    ]


def _use(study: Study, name: str) -> Figure:
    def curves(metric: str) -> Curves:
        return {
            label: {str(v): study.estimate(varied(base, name, v), metric) for v in SWEEPS[name]}
            for label, base in _PREDICTIONS.items()
        }

    by_title = {
        "The ISP's links": curves("streamed_isp_bps"),
        "The ingress link": curves("streamed_ingress_bps"),
    }
    return panels(by_title, _LABELS[name], METRICS["streamed_isp_bps"]._replace(label="Mean use"))


def _migration(study: Study) -> Figure:
    def daily_bytes(setting: Setting) -> Estimate:
        hourly = (run["metrics"]["migration_isp_bps"] * 3600 / 8 for run in study.runs[setting])
        return Estimate.of(moved * 24 / setting.period_h for moved in hourly)

    curves = {
        label: {str(h): daily_bytes(base._replace(period_h=h)) for h in SWEEPS["period_h"]}
        for label, base in _PREDICTIONS.items()
    }
    metric = METRICS["migration_bytes"]._replace(label="New copies a day")
    return panels({"": curves}, _LABELS["period_h"], metric)


def _spread(study: Study) -> Figure:
    figure, lines = Figure((5.2, 3.4)), []
    axes, kinds = figure.subplots(), {"path-lru": LRU, **_PREDICTIONS}
    axes.plot([0, 100], [0, 100], color=FAINT)
    for number, setting in enumerate(kinds.values()):
        peaks = [sorted(link["peak_bps"] for link in run["links"]) for run in study.runs[setting]]
        rising = np.append(0, np.cumsum(np.mean(peaks, axis=0)[::-1]))
        links, look = np.linspace(0, 100, len(rising)), line(number, marked=False)
        lines += axes.plot(links, 100 * rising / (rising[-1] or 1), **look)
    axes.set(xlabel="Links, busiest first (%)", ylabel="Share of all peak load (%)")
    legend(figure, lines, list(kinds))
    return figure
