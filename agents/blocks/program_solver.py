"""The solvers of one block's program, kept from question to question."""

from dataclasses import replace

from coblock.agents.blocks.reformulations import with_cones
from coblock.agents.oracle import BlockError
from coblock.agents.solver.certificates import UNBOUNDED
from coblock.agents.solver.errors import SolverError
from coblock.agents.solver.program import Program, Solution
from coblock.agents.solver.prox import Solver
from coblock.protocols.arrays import Floats


class _ByMetric:
    """The solver for the penalty that was last asked for."""

    def __init__(self) -> None:
        self._last: Solver | None = None
        # That of a full metric outlasts the stopping test's questions, which have a diagonal one.
        self._in_metric: Solver | None = None

    def solver(self, program: Program, root: Floats | None) -> Solver:
        last, full = self._last, self._in_metric
        if last and last.root is root:
            solver = last if last.program is program else last.updated(program)
        elif full and full.root is root and full.program is program:
            solver = full
        else:
            solver = Solver(program, root, last)
        self._last = solver
        if root is not None:
            self._in_metric = solver
        return solver


class ProgramSolver:
    """Keeps smooth terms as they are, and takes cones for them only where that fails.

    The program's data may change between calls. Pass the same object for as long as they do not.
    """

    def __init__(self) -> None:
        self._smooth, self._conic = _ByMetric(), _ByMetric()
        self._restated: tuple[Program, Program] | None = None  # with smooth terms, and with cones
        self.last_solver: Solver | None = None

    def solve(
        self,
        program: Program,
        target: Floats,
        rho: Floats,
        accuracy: float,
        root: Floats | None = None,
        shift: Floats | None = None,
    ) -> tuple[Solution, Floats]:
        """The solution and its entries. `shift` is taken from the cost's linear term."""
        self.last_solver = first = self._smooth.solver(program, root)
        try:
            try:
                found = first.solve(target, rho, accuracy, shift)
                return found, first.entries(found)
            except SolverError:
                if not program.smooth:
                    raise
            if self._restated is None or self._restated[0] is not program:
                self._restated = program, with_cones(program)
            self.last_solver = self._conic.solver(self._restated[1], root)
            found = self.last_solver.solve(target, rho, accuracy, shift)
        except SolverError as error:
            raise BlockError(str(error), error.kind) from None
        if first.falls_slowly():
            raise BlockError(*UNBOUNDED)
        found = replace(found, y=found.y[: program.q.size], z=found.z[: program.h.size])
        return found, first.entries(found)
