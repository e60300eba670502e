"""The prox of a program, `argmin cost(y) + ½‖A y + b − target‖²_ρ`, solved again and again.

Under linear constraints it is found by steps of quadratic programs from the last solution (`qp/`).
Under curved cones, or where those steps fail, by the methods in `conic/`. Each checks its answer.

The prox is that of Parikh and Boyd, "Proximal Algorithms" (2014), with a weight for each entry.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from coblock.agents.solver import certificates, usage
from coblock.agents.solver.backoff import Backoffs
from coblock.agents.solver.conic.solver import ConicSolver, Memory
from coblock.agents.solver.errors import SolverError
from coblock.agents.solver.jacobian import conic_jacobian, polyhedral_jacobian
from coblock.agents.solver.levels import Level, Levels
from coblock.agents.solver.lifting import Lifting
from coblock.agents.solver.linalg.operators import fastest_form
from coblock.agents.solver.linalg.scaling import metric_curvature
from coblock.agents.solver.program import Program, Solution, product
from coblock.agents.solver.qp.sqp import SequentialQP, suits_dense
from coblock.protocols.arrays import Floats

_FAILED = "its solver failed: its cost may have no minimum, or its numbers span too wide a range"


@dataclass
class _Level(Level):
    last: Solution | None = None  # of the lifted program
    memory: Memory | None = None
    backoffs: Backoffs = field(default_factory=Backoffs)
    qp: SequentialQP | None = None
    conic: ConicSolver | None = None

    def branch(self, log_rho: float) -> "_Level":
        return _Level(log_rho, last=self.last, memory=self.memory)


class Solver:
    """With a `root`, ρ weighs `root @ (A y + b − target)`.

    `previous` is a solver of the same model, whose last solution and counts are taken over.
    """

    def __init__(
        self, program: Program, root: Floats | None = None, previous: "Solver | None" = None
    ) -> None:
        self.program, self.root, self._A = program, root, fastest_form(program.A)
        shares = previous is not None and program.shares_matrices(previous.program)
        if previous and shares:
            self._lifting: Lifting = previous._lifting
        else:
            self._lifting = Lifting(program, not (program.polyhedral and suits_dense(program)))
        self._lifted = lifted = self._lifting.program(program)
        self._metric, self._log_root = None, 0.0
        if root is not None:
            self._metric = metric_curvature(lifted.A, root)
            self._lifted = replace(lifted, A=product(root, lifted.A))
            self._log_root = 2 * np.linalg.slogdet(root)[1] / len(root)
        self._levels: Levels[_Level] = Levels(_Level)
        self._falls: bool | None = None
        self._faults: list[certificates.Fault | None] = []  # one, once it has been asked
        if previous and (busiest := previous._levels.busiest):
            level = replace(busiest, qp=None, conic=None)
            sizes = level.last and (level.last.y.size, level.last.z.size)
            level.last = level.last if sizes == (lifted.q.size, lifted.h.size) else None
            level.memory = level.memory if shares else None
            self._levels = Levels(_Level, level)

    def updated(self, program: Program) -> "Solver":
        """The solver of the same model with other data. It keeps its factors if it can."""
        if not program.shares_matrices(self.program):
            return Solver(program, self.root, self)
        self.program = program
        self._lifted = replace(self._lifting.program(program), A=self._lifted.A)
        self._falls, self._faults = None, []
        return self

    def entries(self, solution: Solution) -> Floats:
        entries: Floats = self._A @ solution.y + self.program.b
        return entries

    def solve(
        self, target: Floats, rho: Floats, accuracy: float, shift: Floats | None = None
    ) -> Solution:
        """`shift` is taken from the cost's linear term. Raises `SolverError`.

        `accuracy` is the error allowed in the entries, as a share of their distance from the
        target, both in the norm of ρ. A program with smooth terms has only the methods in `qp/`.
        """
        program, target = self._lifted, target - self.program.b
        with np.errstate(all="ignore"):  # a wrong guess may overflow, and then fails its check
            target = target if self.root is None else self.root @ target
            if not (abs(target @ rho) < np.inf and rho.min() > 0):
                raise SolverError("it was sent a target or penalty that is not usable", "numerical")
            level = self._levels.at(float(np.log(rho).sum()) / rho.size + self._log_root)
            q = program.q
            if shift is not None:
                q = q - np.pad(shift, (0, q.size - shift.size))
            if program.polyhedral and (found := self._qp(level).solve(q, target, rho, accuracy)):
                assert level.qp
                usage.record(level.qp.method, level.qp.fell_back)
            else:
                found = self._by_cones(level, q, target, rho, accuracy)
        level.last, level.answers = found, level.answers + 1
        return self._lifting.lower(found)

    def _qp(self, level: _Level) -> SequentialQP:
        if level.qp is None:
            level.qp = SequentialQP(self._lifted, level.backoffs, self._metric)
            if level.last:
                level.qp.warm_start(level.last)
        level.qp.program = self._lifted
        return level.qp

    def _by_cones(
        self, level: _Level, q: Floats, target: Floats, rho: Floats, accuracy: float
    ) -> Solution:
        program = self._lifted
        if program.smooth:
            raise SolverError(_FAILED, "numerical")
        level.conic = level.conic or ConicSolver(
            program, level.backoffs, self._metric, level.memory
        )
        level.conic.program = program
        found, level.memory = level.conic.solve(q, target, rho, accuracy), level.conic.memory
        if not (found and found.checked):
            self._faults = self._faults or [certificates.fault(self.program)]
            if fault := self._faults[0]:
                raise SolverError(*fault)
        if not found:
            raise SolverError(_FAILED, "numerical")
        if level.qp:
            level.qp.warm_start(found)
        fell_back = program.polyhedral or level.conic.fell_back
        usage.record(level.conic.method, fell_back, found.checked)
        return found

    def jacobian(self, target: Floats, root: Floats, smoothing: float) -> Floats | None:
        """The derivative of `root @ entries` by `root @ target` in that metric, near the last
        solution, with a barrier of weight `smoothing`. None if it cannot be had."""
        level = self._levels.latest
        if not (level and level.last and smoothing > 0):
            return None
        program = self._lifting.program(self.program)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            curvature, target = metric_curvature(program.A, root), root @ (target - program.b)
            program = replace(program, A=product(root, program.A))
            if program.polyhedral:
                return polyhedral_jacobian(program, curvature, level.last, target, smoothing)
            if level.memory:
                return conic_jacobian(program, curvature, level.memory, target, smoothing)
        return None

    def falls_slowly(self) -> bool:
        """Whether the smooth terms have no minimum. It is asked once for each program."""
        if self._falls is None:
            self._falls = certificates.falls_slowly(self.program)
        return self._falls
