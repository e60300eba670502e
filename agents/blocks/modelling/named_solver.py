"""A model's prox by the cvxpy solver that its owner named.

The penalty is written `½‖scale ∘ e − centre‖²` on a variable e that equals the entries. With
`scale` and `centre` as parameters that is DPP, so cvxpy compiles it once.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.cvxpy_adapter.parameter_map import keeps_parameters
from coblock.agents.blocks.cvxpy_adapter.results import solve_compiled
from coblock.agents.blocks.modelling.model import Model, flat
from coblock.agents.blocks.program_block import ProximalTerm
from coblock.agents.oracle import BlockError
from coblock.agents.solver.certificates import INFEASIBLE, UNBOUNDED
from coblock.agents.solver.program import Solution, Sparse
from coblock.protocols.arrays import Floats
from coblock.protocols.errors import InputError

# The first-order solvers stop at 1e-4 or 1e-5 unless told, which no run could converge on.
_OPTIONS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000},
    "PROXQP": {"eps_abs": 1e-9},
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10},
}


def solver_name(given: object) -> str:
    installed = cp.installed_solvers()
    if not isinstance(given, str):
        raise InputError(f"`solver` must be a name such as 'SCS', not {type(given).__name__}.")
    if (name := given.upper()) not in installed:
        raise InputError(
            f"The solver {given!r} is not installed. cvxpy has {', '.join(installed)}."
        )
    return name


@dataclass(frozen=True)
class NamedSolution(Solution):
    """Its y is the entries."""

    found: Any = None  # cvxpy's own `Solution`


class NamedSolver:
    """Leaves the user's variables alone until an answer is published."""

    def __init__(self, model: Model, solver: str) -> None:
        self._model, self._solver = model, solver
        self._penalty: tuple[Floats | None, Sparse | None] | None = None

    def solve(
        self, target: Floats, rho: Floats, root: Floats | None, term: ProximalTerm | None
    ) -> tuple[NamedSolution, Floats, Floats | None]:
        """The solution, its entries, and with a proximal term, the variables."""
        self._model.require_values()
        matrix = term.matrix if term else None
        if self._penalty is None or self._penalty[0] is not root or self._penalty[1] is not matrix:
            self._state(target.size, root, matrix)
        self._scale.value = np.sqrt(rho)
        self._centre.value = np.sqrt(rho) * (target if root is None else root @ target)
        if term:
            self._shift.value = term.matrix @ term.centre
        found = self._call()
        entries, x = found.primal_vars[self._e.id], None
        miss = entries - target if root is None else root @ (entries - target)
        found.opt_val -= rho @ miss**2 / 2
        if term:
            x = found.primal_vars[self._x.id]
            found.opt_val -= x @ (term.matrix @ (x / 2 - term.centre))
        checked = found.status == cp.OPTIMAL
        return NamedSolution(entries, np.zeros(0), checked, found=found), entries, x

    def _state(self, size: int, root: Floats | None, matrix: Sparse | None) -> None:
        model, self._penalty = self._model, (root, matrix)
        self._e, self._scale, self._centre = (
            cp.Variable(size),
            cp.Parameter(size),
            cp.Parameter(size),
        )
        weighed = cp.multiply(self._scale, self._e if root is None else root @ self._e)
        penalty = cp.sum_squares(weighed - self._centre) / 2
        links = [self._e == cp.hstack([flat(part) for part in model.coupled.values()])]
        if matrix is not None:
            self._x, self._shift = cp.Variable(matrix.shape[0]), cp.Parameter(matrix.shape[0])
            penalty += cp.quad_form(self._x, matrix, assume_PSD=True) / 2 - self._shift @ self._x
            links.append(self._x == cp.hstack([flat(variable) for variable in model.variables]))
        self._problem = cp.Problem(cp.Minimize(model.cost + penalty), model.conditions + links)
        self._dpp = keeps_parameters(self._problem)

    def _call(self) -> Any:
        problem, name, options = self._problem, self._solver, _OPTIONS.get(self._solver, {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                compiled = problem.get_problem_data(
                    name, ignore_dpp=not self._dpp, solver_opts=dict(options)
                )
            except cp.SolverError:
                raise InputError(
                    f"The solver {name} cannot take this model with a quadratic penalty added. "
                    "Name another, or leave `solver` out."
                ) from None
            try:
                found = solve_compiled(problem, compiled, dict(options))
            except cp.SolverError as error:
                raise BlockError(f"its solver, {name}, failed", "numerical") from error
        if found.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            raise BlockError(*(INFEASIBLE if found.status == cp.INFEASIBLE else UNBOUNDED))
        if found.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise BlockError(f"its solver, {name}, ended as {found.status}", "numerical")
        return found
