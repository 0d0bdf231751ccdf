"""A wrapper around OR-Tools for linear and mixed-integer programs."""

from typing import Any, NamedTuple

import numpy as np
from ortools.linear_solver.python import model_builder_helper as ortools
from scipy.sparse import csr_matrix

from telcocdn.model.arrays import Floats


class Program(NamedTuple):
    """A linear program: minimize `costs @ x + offset` subject to `rows @ x <= limits`."""

    costs: Floats
    offset: float
    rows: Any
    """A sparse matrix."""
    limits: Floats
    most: Floats | float = 1.0
    """Each variable lies between 0 and this."""


class Answer(NamedTuple):
    """A solver's result: the variables' values, a lower bound on the objective, and any duals."""

    values: Floats | None
    """None if there is no solution, or the time ran out before the first."""
    bound: float
    """Infinite if there is no solution."""
    duals: Floats | None = None


def _solved(program: Program, name: str, whole: int, options: str, seconds: float) -> Any:
    model: Any = ortools.ModelBuilderHelper()  # OR-Tools declares the wrong array types.
    count = len(program.costs)
    below = np.full(len(program.limits), -np.inf)
    model.fill_model_from_sparse_data(
        np.zeros(count),
        np.full(count, program.most),
        program.costs,
        below,
        program.limits,
        csr_matrix(program.rows),
    )
    model.set_objective_offset(program.offset)
    for variable in range(whole):
        model.set_var_integrality(variable, True)
    solver = ortools.ModelSolverHelper(name)
    solver.set_time_limit_in_seconds(max(seconds, 1e-3))
    solver.set_solver_specific_parameters(options)
    solver.solve(model)
    return solver


def solve_lp(program: Program, seconds: float) -> Answer:
    solver = _solved(program, "glop", 0, "use_dual_simplex: true", seconds)
    if solver.status() != ortools.SolveStatus.OPTIMAL:
        return Answer(None, -np.inf)
    return Answer(solver.variable_values(), solver.objective_value(), solver.dual_values())


def solve_mip(program: Program, whole: int, gap: float, seconds: float) -> Answer:
    """Solve a mixed-integer program in which the first `whole` variables are integers."""
    options = f"limits/gap = {gap}\nnumerics/feastol = 1e-9"
    solver = _solved(program, "scip", whole, options, seconds)
    if solver.status() == ortools.SolveStatus.INFEASIBLE:
        return Answer(None, np.inf)
    if not solver.has_solution():
        return Answer(None, -np.inf)
    return Answer(solver.variable_values(), solver.best_objective_bound())
