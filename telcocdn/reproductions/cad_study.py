"""The settings of the CAD paper's experiments, and their results grouped by setting."""

from collections import defaultdict
from collections.abc import Sequence

from telcocdn.formats.results import Run
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.sweeps.grid import Point

RANKINGS = {"same": "1", "correlated": "0.5", "independent": "0"}
"""How alike the sites' rankings are, which the paper leaves open, as `demand.similarity`."""
STORAGES, BASE_STORAGE = ["1%", "2%", "4%", "6%", "8%", "10%"], "10%"
QS, BASE_Q = ["1", "5", "10"], "5"
NO_TRANSCODING = "cad-no-transcoding"
PLANNERS = ["cad", "rcdn", "lru", NO_TRANSCODING]


class Study:
    """The runs of the CAD reproduction, grouped by planner and setting.

    Each list has one run per seed, in the same order.
    """

    def __init__(self, points: Sequence[Point], runs: Sequence[Run]) -> None:
        self._simulated: dict[tuple[str, ...], list[Run]] = defaultdict(list)
        for point, run in zip(points, runs, strict=True):
            self._simulated[point.planner, *point.cell.settings.values()].append(run)
        self.duration_s = read_scenario(points[0].cell.document).viewing.duration_s
        self.emulated: dict[tuple[str, str], list[Run]] = defaultdict(list)
        """By q and planner, with correlated rankings."""

    def runs(
        self, planner: str, ranking: str, *, storage: str = BASE_STORAGE, q: str = BASE_Q
    ) -> list[Run]:
        return self._simulated[planner, RANKINGS[ranking], storage, q]
