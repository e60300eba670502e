"""`problem.solve(method="coblock", coupling=[...])`."""

import warnings
from typing import Any

import cvxpy as cp

from coblock.coordinator.status import Status
from coblock.session import solve
from coblock.splitting.problem import split


def solve_problem(
    problem: Any,
    coupling: Any = None,
    *,
    algorithm: Any = "auto",
    max_blocks: int | None = None,
    gp: bool = False,
    warm_start: bool = False,
    **options: Any,
) -> Any:
    """The optimal value. `algorithm` is `solve`'s `method`, a name that cvxpy has taken."""
    blocks, couplings = split(problem, coupling, max_blocks=max_blocks, gp=gp)
    stats = problem.solver_stats
    if (
        warm_start
        and problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        and stats.solver_name == "coblock"
    ):
        options.setdefault("start", stats.extra_stats)
    result = solve(blocks, couplings, method=algorithm, **options)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if problem.status == cp.SOLVER_ERROR:
        raise cp.SolverError(f"coblock ended as {result.status}. {result.message}")
    if problem.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        warnings.warn(f"Solution may be inaccurate. {result.message}", stacklevel=4)
    return problem.value
