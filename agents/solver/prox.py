"""The prox of a program, `argmin cost(y) + ½‖A y + b − target‖²_ρ`, solved again and again.

Methods are tried from the fastest to the safest, and each checks its own answer:

1. from the last solution: steps of quadratic programs under linear constraints, SCS under cones;
2. Clarabel, scaled and polished;
3. the same with each power in units of its own;
4. one plain call of Clarabel, as cvxpy would make it.

The prox is that of Parikh and Boyd, "Proximal Algorithms" (2014), with a weight for each entry.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from coblock.agents.solver import certificates, usage
from coblock.agents.solver.backoff import Backoffs
from coblock.agents.solver.conic.clarabel import plain_call
from coblock.agents.solver.conic.polished import ConicSolver, affordable
from coblock.agents.solver.conic.power_cones import ConeConditioning, RestatingSolver
from coblock.agents.solver.conic.scs import Scs, scs_takes
from coblock.agents.solver.errors import SolverError
from coblock.agents.solver.lifting import Lifting
from coblock.agents.solver.linalg.operators import fastest_form
from coblock.agents.solver.linalg.scaling import metric_curvature
from coblock.agents.solver.program import Program, Solution, product
from coblock.agents.solver.qp.sqp import SequentialQP, suits_dense
from coblock.agents.solver.sensitivity import smoothed_jacobian
from coblock.protocols.arrays import Floats

_FAILED = "its solver failed: its cost may have no minimum, or its numbers span too wide a range"


class Solver:
    """With a `root`, ρ weighs `root @ (A y + b − target)`.

    `previous` is a solver of the same model, whose last solution and counts are taken over.
    """

    def __init__(
        self, program: Program, root: Floats | None = None, previous: "Solver | None" = None
    ) -> None:
        self.program, self.root, self._A = program, root, fastest_form(program.A)
        self._backoffs: Backoffs = previous._backoffs if previous else Backoffs()
        self._last: Solution | None = None
        if previous and program.shares_matrices(previous.program):
            self._lifting: Lifting = previous._lifting
        else:
            self._lifting = Lifting(program, not (program.polyhedral and suits_dense(program)))
        lifted = self._lifting.program(program)
        metric = None if root is None else metric_curvature(lifted.A, root)
        lifted = self._in_metric(lifted)
        self._warm: SequentialQP | Scs | None = None
        if program.polyhedral:
            self._warm = SequentialQP(lifted, self._backoffs, metric)
        elif scs_takes(program.cones):
            self._warm = Scs(lifted, self._backoffs, metric)
        self._cold: _ColdSolver | None = None
        self._falls: bool | None = None
        if previous:
            self.resume(previous)

    def resume(self, other: "Solver") -> None:
        """Start from the last solution of a solver of the same model."""
        last, program = other._last, self.program
        if last and (last.y.size, last.z.size) == (program.q.size, program.h.size):
            self._warm_start(last)

    def updated(self, program: Program) -> "Solver":
        """The solver of the same model with other data. It keeps its factors if it can."""
        if not program.shares_matrices(self.program):
            return Solver(program, self.root, self)
        self.program, self._cold, self._falls = program, None, None
        if self._warm:
            lifted = self._lifting.program(program)
            self._warm.program = replace(lifted, A=self._warm.program.A)
        return self

    def entries(self, solution: Solution) -> Floats:
        entries: Floats = self._A @ solution.y + self.program.b
        return entries

    def solve(
        self, target: Floats, rho: Floats, accuracy: float, pull: Floats | None = None
    ) -> Solution:
        """`pull` is taken from the cost's linear term. Raises `SolverError`.

        `accuracy` is the error allowed in the entries, as a share of their distance from the
        target, both in the norm of ρ. A program with smooth terms has only the first method.
        """
        program, aim = self.program, target - self.program.b
        with np.errstate(all="ignore"):  # a wrong guess may overflow, and then fails its check
            aim = aim if self.root is None else self.root @ aim
            if not (abs(aim @ rho) < np.inf and rho.min() > 0):
                raise SolverError("it was sent a target or penalty that is not usable", "numerical")
            warm, question = self._warm, (aim, rho, accuracy)
            if warm and (found := self._kept(warm.solve(_less(warm.program.q, pull), *question))):
                usage.record(warm.method, warm.fell_back)
                return found
            if program.smooth:
                raise SolverError(_FAILED, "numerical")
            # Clarabel's side lifts entries itself, but only after a root has mixed them all.
            stated = program if self.root is None else self._lifting.program(program)
            self._cold = self._cold or _ColdSolver(self._in_metric(stated), self._backoffs)
            solution, checked = self._cold.solve(_less(stated.q, pull), *question)
            solution = solution if stated is program else self._lifting.lower(solution)
            solution = replace(solution, checked=checked)
            self._warm_start(solution)
            if not checked and isinstance(warm, Scs):
                polished = warm.polish(_less(warm.program.q, pull), *question)
                solution = self._kept(polished) or solution
        usage.record("Clarabel", warm is not None, solution.checked)
        return solution

    def jacobian(self, target: Floats, root: Floats, smoothing: float) -> Floats | None:
        """The derivative of `root @ entries` by `root @ target` in that metric, near the last
        solution, with a barrier of weight `smoothing`. None if it cannot be had."""
        if self._last is None or not smoothing > 0:
            return None
        program, near = self._lifting.program(self.program), self._lifting.lift(self._last)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            curvature, aim = metric_curvature(program.A, root), root @ (target - program.b)
            program = replace(program, A=product(root, program.A))
            return smoothed_jacobian(program, curvature, near, aim, smoothing)
        return None

    def _kept(self, lifted: Solution | None) -> Solution | None:
        """The first method's answer, unless rounding in a cone has made its check worthless."""
        solution = self._lifting.lower(lifted) if lifted else None
        if not solution or (not self.program.polyhedral and self._conditioning.spoils(solution)):
            return None
        self._last = replace(solution, checked=True)
        return self._last

    def _warm_start(self, solution: Solution) -> None:
        self._last = solution
        if self._warm:
            self._warm.warm_start(self._lifting.lift(solution))

    def _in_metric(self, program: Program) -> Program:
        return program if self.root is None else replace(program, A=product(self.root, program.A))

    def falls_slowly(self) -> bool:
        """Whether the smooth terms have no minimum. It is asked once for each program."""
        if self._falls is None:
            self._falls = certificates.falls_slowly(self.program)
        return self._falls

    @cached_property
    def _conditioning(self) -> ConeConditioning:
        return ConeConditioning(self.program)


def _less(q: Floats, pull: Floats | None) -> Floats:
    return q if pull is None else q - np.pad(pull, (0, q.size - pull.size))


class _ColdSolver:
    """The methods that need no start."""

    def __init__(self, program: Program, backoffs: Backoffs) -> None:
        self._program, self._conic = program, ConicSolver(program, backoffs)
        self._restating = RestatingSolver(program, backoffs.restating)

    def solve(self, q: Floats, aim: Floats, rho: Floats, accuracy: float) -> tuple[Solution, bool]:
        """The solution, and whether its accuracy has been checked."""
        if solution := self._restating.in_last_units(q, aim, rho):
            return solution, True
        solution, checked = self._conic.solve(q, aim, rho, accuracy)
        if solution and checked and not self._restating.conditioning.spoils(solution):
            return solution, True
        if not checked and self._fault:
            raise SolverError(*self._fault)
        if not solution and affordable(self._program, 2) == 1:
            solution = plain_call(self._program, q, aim, rho)  # before a search that would be dear
        if restated := self._restating.in_new_units(solution, q, aim, rho):
            return restated, True
        if solution := solution or plain_call(self._program, q, aim, rho):
            return solution, False
        raise SolverError(_FAILED, "numerical")

    @cached_property
    def _fault(self) -> certificates.Fault | None:
        return certificates.fault(self._program)
