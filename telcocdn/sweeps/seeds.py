"""A sweep's metrics by seed, with their means and their paired differences between planners."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from telcocdn.formats.result_tables import Row, flat_metrics
from telcocdn.formats.results import Run
from telcocdn.report.columns import METRICS
from telcocdn.report.estimate import Estimate, paired_difference
from telcocdn.sweeps.grid import Point

Values = tuple[str, ...]
"""A value for each varied field."""


class BySeed:
    """The metrics of a sweep's runs, by the varied fields' values, the planner and the seed."""

    def __init__(self, points: Sequence[Point], runs: Sequence[Run], baseline: str | None) -> None:
        self.keys = list(points[0].cell.settings)
        self.planners = list(dict.fromkeys(point.planner for point in points))
        self.baseline = baseline or self.planners[0]
        self.groups: dict[tuple[Values, str], dict[int, Row]] = defaultdict(dict)
        for point, run in zip(points, runs, strict=True):
            values = tuple(point.cell.settings.values())
            self.groups[values, point.planner][point.seed] = flat_metrics(run["metrics"])

    def mean(self, values: Values, planner: str, metric: str) -> Estimate:
        return Estimate.of(self._samples(values, planner, metric).values())

    def difference(self, values: Values, planner: str, baseline: str, metric: str) -> Estimate:
        """Estimate the planner's metric less the baseline's."""
        return paired_difference(
            self._samples(values, planner, metric), self._samples(values, baseline, metric)
        )

    def difference_text(self, values: Values, planner: str, baseline: str, metric: str) -> str:
        """Write a difference with its sign, and with a star if its interval excludes zero."""
        estimate = self.difference(values, planner, baseline, metric)
        sign, mark = "+" * ((estimate.mean or 0) > 0), " *" * estimate.excludes_zero
        return f"{sign}{estimate.text(METRICS[metric].write)}{mark}"

    def summary_rows(self) -> Iterator[Row]:
        for where, values, planner, metric in self._entries():
            yield where | _cells(metric, self.mean(values, planner, metric))

    def difference_rows(self) -> Iterator[Row]:
        for where, values, planner, metric in self._entries():
            if planner != self.baseline and (values, self.baseline) in self.groups:
                estimate = self.difference(values, planner, self.baseline, metric)
                yield where | {"baseline": self.baseline} | _cells(metric, estimate)

    def _samples(self, values: Values, planner: str, metric: str) -> dict[int, float | None]:
        seeds = self.groups.get((values, planner), {})
        return {seed: row.get(metric) for seed, row in seeds.items()}

    def _entries(self) -> Iterator[tuple[Row, Values, str, str]]:
        for (values, planner), seeds in self.groups.items():
            where: Row = dict(zip(self.keys, values, strict=True)) | {"planner": planner}
            for metric in dict.fromkeys(name for row in seeds.values() for name in row):
                yield where, values, planner, metric


def _cells(metric: str, estimate: Estimate) -> Row:
    n, mean, margin = estimate
    low = high = None
    if mean is not None and margin is not None:
        low, high = mean - margin, mean + margin
    return {"metric": metric, "n": n, "mean": mean, "ci95_low": low, "ci95_high": high}
