"""A forward-caching study: the solvers' choices, compared with caching all and nothing."""

from collections.abc import Sequence

import numpy as np

from telcocdn.dimensioning.forward.dynamic import TooLarge, bundled, choose_steps, solve_dynamically
from telcocdn.dimensioning.forward.exact import solve_exactly
from telcocdn.dimensioning.forward.greedy import Greedy
from telcocdn.dimensioning.forward.problem import Prices, Problem
from telcocdn.errors import InputError
from telcocdn.model.traffic import Flows
from telcocdn.progress import Report, silent

METHODS = "greedy", "dp", "mip"
MAX_SERVERS = 10**6


class Study:
    """The results of running the chosen solvers on one traffic matrix."""

    def __init__(
        self,
        flows: Flows,
        sites: int,
        prices: Prices,
        methods: Sequence[str] = METHODS,
        *,
        steps: int | None = None,
        limit_s: float = 30,
        report: Report = silent,
    ) -> None:
        self.flows, self.problem = flows, Problem.of(flows, sites, prices)
        problem, none = self.problem, np.zeros(len(self.problem.site), bool)
        if (needed := np.maximum(problem.load, problem.disk).sum()) > MAX_SERVERS:
            raise InputError(
                f"the traffic needs {needed:.3g} servers, past the limit of {MAX_SERVERS:,}; "
                "check the units"
            )
        self.greedy, self.notes = Greedy(problem), list[str]()
        self.choices = {"nothing": none, "everything": ~none}
        for method in methods:
            report(method, None)
            try:
                self._run(method, steps, limit_s)
            except TooLarge as error:
                if len(methods) == 1:
                    raise
                self.notes.append(f"{method} is left out: {error}.")
        solved = [name for name in self.choices if name in methods] or ["nothing"]
        self.best = max(solved, key=lambda name: round(problem.net_benefit(self.choices[name]), 6))
        """The name of the best choice, which sets the storage in the output scenario."""

    def _run(self, method: str, steps: int | None, limit_s: float) -> None:
        if method == "greedy":
            self.choices[method] = self.greedy.best()
        elif method == "dp":
            problem, place = bundled(self.problem)
            steps = choose_steps(problem, steps)
            self.choices[method] = self.greedy.topped_up(solve_dynamically(problem, steps)[place])
            self.notes.append(f"dp rounds needs up to 1/{steps} of a server.")
        else:
            self.choices[method], bound = solve_exactly(self.problem, limit_s)
            self.notes.append(f"The MIP proves that no net benefit is above {bound:,.2f}.")
