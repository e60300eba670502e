"""Solving without touching the user's objects, and writing a result into them."""

from typing import Any

import cvxpy as cp

from coblock.agents.blocks.cvxpy_adapter.versions import relying_on, require

_WHAT = "where it keeps a result"

with relying_on(_WHAT):
    from cvxpy.problems.problem import SolverStats
    from cvxpy.reductions.solution import Solution


@relying_on("how it calls a solver")
def solve_compiled(problem: Any, compiled: Any, options: dict[str, Any]) -> Any:
    """cvxpy's `Solution`, from what `get_problem_data` gave."""
    data, chain, inverse = compiled
    return chain.invert(chain.solve_via_data(problem, data, True, False, options), inverse)


@relying_on(_WHAT)
def write_values(values: list[tuple[Any, Any]]) -> None:
    """Give each variable its value as it is. The public setter refuses one a hair out of bounds."""
    for variable, value in values:
        variable.save_value(value)


@relying_on(_WHAT)
def write_duals(duals: list[tuple[Any, Any]]) -> None:
    """Give each constraint its dual value, or with None take it away."""
    for constraint, value in duals:
        if value is None:
            for dual in constraint.dual_variables:
                dual.save_value(None)
        else:
            constraint.save_dual_value(value)


@relying_on(_WHAT)
def write_ending(
    problem: Any, status: str, value: float | None, seconds: float, rounds: int, result: object
) -> None:
    """`Problem.unpack` takes neither a limit without values nor a failure."""
    found = status in cp.settings.SOLUTION_PRESENT
    values = {v.id: v.value for v in problem.variables() if found and v.value is not None}
    duals = {c.id: c.dual_value for c in problem.constraints if values}
    problem._status, problem._value = status, value
    problem._solution = solution = Solution(status, value, values, duals, {})
    problem._solver_stats = SolverStats(
        solver_name="coblock", solve_time=seconds, num_iters=rounds, extra_stats=result
    )
    require(problem.status == status and problem.solution is solution, _WHAT)
    require(problem.value == value or value != value, _WHAT)
    require(problem.solver_stats.extra_stats is result, _WHAT)
