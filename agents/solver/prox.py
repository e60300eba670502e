"""Minimises a program's cost plus `½‖A y + b − target‖²_ρ`, again and again.

Before it settles for an unchecked answer, it restates a program with powers in units that suit it.
"""

import numpy as np

from coblock.agents.solver.errors import SolverError
from coblock.agents.solver.polishing import Found, PolishedSolver
from coblock.agents.solver.power_cones import ConeConditioning, Restated, restate
from coblock.agents.solver.program import Program, Solution
from coblock.protocols.arrays import Floats

_RESTATEMENTS, _OUTGROWN = 4, 1e3


class Solver:
    def __init__(self, program: Program) -> None:
        self._program, self._plain = program, PolishedSolver(program)
        self._restated: tuple[Restated, PolishedSolver] | None = None
        self._conditioning = ConeConditioning(program)

    def entries(self, solution: Solution) -> Floats:
        return self._program.entries(solution.y)

    def solve(
        self, target: Floats, rho: Floats, accuracy: float, pull: Floats | None = None
    ) -> Solution:
        """`pull` is taken from the cost's linear term. Raises `SolverError`."""
        program = self._program
        q, aim = program.q if pull is None else program.q - pull, target - program.b
        with np.errstate(all="ignore"):  # a wrong guess may overflow, and then fails its check
            if self._restated:
                solution, sure = _solve_restated(*self._restated, q, aim, rho)
                if solution and sure:
                    return solution
                self._restated = None
            solution, sure = self._plain.solve(q, aim, rho, accuracy)
            if solution and sure and not self._conditioning.spoils(solution):
                return solution
            if solution := self._in_other_units(solution, q, aim, rho) or solution:
                return solution
        raise SolverError(
            "its solver failed: its cost may have no minimum, or its numbers span too wide a range",
            "numerical",
        )

    def _in_other_units(
        self, rough: Solution | None, q: Floats, aim: Floats, rho: Floats
    ) -> Solution | None:
        sizes, tried = np.abs(aim), list[Floats]()
        for _ in range(_RESTATEMENTS):
            sizes = np.maximum(sizes, 1e-3 * sizes.max() or 1.0)
            if any(np.allclose(np.log10(sizes / other), 0, atol=0.5) for other in tried):
                break
            if not (restated := restate(self._program, sizes)):
                break
            tried.append(sizes)
            search = PolishedSolver(restated.program, certifies=False)
            solution, sure = _solve_restated(restated, search, q, aim, rho)
            if sure:
                self._restated = restated, search
                return solution
            if rough := solution or rough:
                sizes = np.abs(self._program.A @ rough.y)
        return None


def _solve_restated(
    restated: Restated, search: PolishedSolver, q: Floats, aim: Floats, rho: Floats
) -> Found:
    solution, sure = search.solve(restated.columns * q, aim, rho, 0.0)
    if solution is None:
        return None, False
    size = np.abs(restated.program.A @ solution.y).max() / restated.sizes.max()
    return restated.original(solution), sure and 1 / _OUTGROWN < size < _OUTGROWN
