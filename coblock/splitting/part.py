"""One block of a split problem: plain matrices, so it travels to any process and needs no cvxpy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coblock.agents.oracle import BlockError, Oracle
from coblock.agents.solver.certificates import UNBOUNDED
from coblock.agents.solver.errors import SolverError
from coblock.agents.solver.program import Program, Solution, Sparse
from coblock.agents.solver.prox import Solver
from coblock.protocols.arrays import Floats, Ints, Payload
from coblock.protocols.errors import InputError
from coblock.protocols.wire.messages import ProximalKind, Touch
from coblock.splitting.cones import with_cones, without_cost


@dataclass(frozen=True)
class Part:
    """Calling it makes the block."""

    program: Program
    constant: float  # of the cost
    touches: tuple[Touch, ...]
    variables: dict[str, Ints]  # the columns of its entries of each of the user's variables

    def __call__(self) -> "PartBlock":
        return PartBlock(self)


class _Prox:
    """Keeps smooth terms as they are, and takes cones for them only where that fails."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._solvers: dict[bool, Solver] = {}
        self.last_solver: Solver | None = None

    @cached_property
    def _conic(self) -> Program:
        return with_cones(self._program)

    def _solver(self, conic: bool, root: Floats | None) -> Solver:
        solver = self._solvers.get(conic)
        if solver is None or solver.root is not root:
            solver = Solver(self._conic if conic else self._program, root, solver)
        self._solvers[conic] = self.last_solver = solver
        return solver

    def solve(
        self,
        target: Floats,
        rho: Floats,
        accuracy: float,
        root: Floats | None = None,
        pull: Floats | None = None,
    ) -> Solution:
        program, first = self._program, self._solver(False, root)
        try:
            try:
                return first.solve(target, rho, accuracy, pull)
            except SolverError:
                if not program.smooth:
                    raise
            found = self._solver(True, root).solve(target, rho, accuracy, pull)
        except SolverError as error:
            raise BlockError(str(error), error.kind) from None
        if first.falls_slowly():
            raise BlockError(*UNBOUNDED)
        return Solution(found.y[: program.q.size], found.z[: program.h.size])


class PartBlock(Oracle):
    def __init__(self, part: Part) -> None:
        self._part, self._program, self.touches = part, part.program, part.touches
        self._plain = _Prox(part.program)
        self._proximal: tuple[ProximalKind, float, float, _Prox] | None = None
        self._last: Solution | None = None
        self._settled: Solution | None = None
        self._restored: list[Any] = []

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        if parameters:
            raise InputError("Its parameters were fixed by split: set them, and split again.")
        self._restored.clear()

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        self._last = found = self._plain.solve(target, rho, accuracy)
        return self._program.entries(found.y)

    def prox_in_metric(self, target: Floats, root: Floats, accuracy: float) -> Floats:
        self._last = found = self._plain.solve(target, np.ones(target.size), accuracy, root)
        return self._program.entries(found.y)

    def prox_jacobian(self, target: Floats, root: Floats, smoothing: float) -> Floats | None:
        solver = self._plain.last_solver
        return solver.jacobian(target, root, smoothing) if solver else None

    def prox_near(
        self,
        target: Floats,
        rho: Floats,
        accuracy: float,
        kind: ProximalKind,
        weight: float,
        anchor: Floats | None,
    ) -> tuple[Floats, Floats, float]:
        """Its x is all the columns of the compiled program."""
        if kind == "own":
            raise InputError("It has no proximal matrix of its own.")
        program = self._program
        if self._proximal is None or self._proximal[:2] != (kind, weight):
            scale = weight * (_squared_norm_bound(program.A) if kind == "norm" else 1.0)
            P = Sparse(program.P + scale * sparse.eye_array(program.q.size))
            self._proximal = kind, weight, scale, _Prox(replace(program, P=P))
        scale, prox = self._proximal[2:]
        centre = np.zeros(program.q.size) if anchor is None else anchor
        self._last = found = prox.solve(target, rho, accuracy, None, scale * centre)
        return program.entries(found.y), found.y, scale * float(((found.y - centre) ** 2).sum())

    def rounding(self) -> Floats | None:
        return np.finfo(float).eps * (self._absolute @ abs(self._last.y)) if self._last else None

    def nearest(self, target: Floats, rho: Floats) -> Floats:
        return self._program.entries(self._without_cost.solve(target, rho, 0.0).y)

    def project(self, vector: Floats, rho: Floats) -> Floats:
        return self._program.entries(self._free.solve(vector, rho, 0.0).y)

    @cached_property
    def _absolute(self) -> Sparse:
        return abs(self._program.A)

    @cached_property
    def _without_cost(self) -> _Prox:
        return _Prox(without_cost(self._program))

    @cached_property
    def _free(self) -> _Prox:
        return _Prox(Program.free(self._program.A))

    def last_answer(self) -> object:
        return self._last

    def restore(self, answer: object) -> None:
        self._restored[:] = [answer]

    def settle(self, solved: bool) -> Payload:
        answer = self._restored.pop() if self._restored else self._last
        self._settled = answer = answer if solved else None
        if answer is None:
            return {}
        return {name: np.array(answer.y[at]) for name, at in self._part.variables.items()}

    def objective(self) -> float | None:
        if not self._settled:
            return None
        program, y = self._program, self._settled.y
        cost = self._part.constant + float(y @ (program.P @ y / 2 + program.q))
        if smooth := program.smooth:
            cost += smooth.terms.value(smooth.C @ y + smooth.d)
        return cost

    def duals(self) -> list[Any] | None:
        """Of the compiled rows, as one array."""
        return [self._settled.z] if self._settled else None


def _squared_norm_bound(A: Sparse) -> float:
    """‖A‖² is at most the largest row sum of |A|ᵀ|A|, and equals it for sums and copies."""
    absolute = abs(A)
    return float((absolute.T @ (absolute @ np.ones(A.shape[1]))).max())
