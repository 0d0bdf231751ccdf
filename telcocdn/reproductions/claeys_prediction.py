"""Figure 3 of Claeys et al.: how well past requests predict popularity. It simulates no cache."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np

from telcocdn.model.arrays import Floats
from telcocdn.model.scenario import Scenario
from telcocdn.report.columns import PERCENT, Metric
from telcocdn.report.curves import Curves, panels
from telcocdn.report.estimate import Estimate
from telcocdn.report.page import ReportFigure, Table
from telcocdn.reproductions.claeys_study import LEASES
from telcocdn.workload.accuracy import accuracy
from telcocdn.workload.sessions import arrivals

HISTORIES_D = 1, 2, 3, 4, 5, 6, 7
PERIODS_H = 1, 3, 6, 12, 24
PAPER_HISTORY_D = 3

_HOUR_S, _DAY_H = 3600, 24


class Requests:
    """A run's requests by hour and video, with those of the longest history before it."""

    def __init__(self, by_hour: Floats) -> None:
        self._by_hour = by_hour

    @classmethod
    def of(cls, scenario: Scenario) -> "Requests":
        viewing, catalog = scenario.viewing, scenario.catalog
        start_s = viewing.start_s - max(HISTORIES_D) * _DAY_H * _HOUR_S
        hours = int(np.ceil((viewing.end_s - start_s) / _HOUR_S))
        by_hour = np.zeros((hours, len(catalog.videos)))
        for sessions in arrivals(scenario, start_s, viewing.end_s):
            hour = ((sessions.start_s - start_s) // _HOUR_S).astype(int)
            np.add.at(by_hour, (hour, catalog.video[sessions.representation]), 1)
        return cls(by_hour)

    def accuracy(self, lease_percent: float, history_d: int, period_h: int) -> float | None:
        """Return the mean share of the history's top videos that are also the period's."""
        held = int(self._by_hour.shape[1] * lease_percent / 100)
        return _mean([accuracy(*pair, held) for pair in self._periods(history_d, period_h)])

    def unseen(self, history_d: int) -> float | None:
        """Return the mean share of a day's videos that had no request in the history."""
        days = self._periods(history_d, _DAY_H)
        return _mean([float(np.mean(past[day > 0] == 0)) for past, day in days if day.any()])

    def _periods(self, history_d: int, period_h: int) -> list[tuple[Floats, Floats]]:
        """Return the requests by video before and in each period of the run."""
        by_hour, back_h = self._by_hour, history_d * _DAY_H
        return [
            (by_hour[at - back_h : at].sum(axis=0), by_hour[at : at + period_h].sum(axis=0))
            for at in range(max(HISTORIES_D) * _DAY_H, len(by_hour), period_h)
        ]


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def figure_3(by_seed: Sequence[Requests]) -> tuple[list[Table], list[ReportFigure]]:
    """Return the three parts of the figure, as tables and as plots."""

    def accuracies(spans: dict[int, tuple[int, int]]) -> Curves:
        return {
            f"Leases of {lease}%": {
                str(value): Estimate.of(each.accuracy(lease, *span) for each in by_seed)
                for value, span in spans.items()
            }
            for lease in LEASES
        }

    by_history = accuracies({days: (days, _DAY_H) for days in HISTORIES_D})
    by_period = accuracies({hours: (PAPER_HISTORY_D, hours) for hours in PERIODS_H})
    unseen = {str(days): Estimate.of(each.unseen(days) for each in by_seed) for days in HISTORIES_D}
    parts = [
        ("a", "a day's prediction accuracy by history", "History (days)", "Accuracy", by_history),
        (
            "b",
            "accuracy by period, with three days of history",
            "Period (h)",
            "Accuracy",
            by_period,
        ),
        ("c", "a day's videos not in the history", "History (days)", "Videos", {"Unseen": unseen}),
    ]
    caption = "From the workload's requests. Accuracy is for as many videos as the leases hold."
    tables, exhibits = [], []
    for part, subject, setting, metric, curves in parts:
        title, values = f"Figure 3{part}: {subject}", next(iter(curves.values()))
        rows = [
            [label, *(each.text("{:.1%}".format) for each in curve.values())]
            for label, curve in curves.items()
        ]
        tables.append(Table(title, [setting, *values], rows))
        figure = panels({"": curves}, setting, Metric(metric, PERCENT))
        exhibits.append(ReportFigure(f"figure-3{part}", title, caption, figure))
    return tables, exhibits
