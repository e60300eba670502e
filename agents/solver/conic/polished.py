"""The prox of any cone program: Clarabel's interior point, polished by Newton's method.

The duality gap bounds Clarabel's error, `½‖A (y − y*)‖²_ρ ≤ gap`, so a gap at rounding still
leaves half the digits in doubt. Newton's method on the optimality conditions gets the rest, and
can start from the last solution instead. Each is tried less often while it fails.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TypeAlias

import numpy as np

from coblock.agents.solver.backoff import Backoffs
from coblock.agents.solver.conic.clarabel import Attempt, Scaling, scalings
from coblock.agents.solver.conic.faces import can_linearise
from coblock.agents.solver.conic.kkt import REGULARISATIONS, UnconstrainedKKT
from coblock.agents.solver.conic.newton import Newton
from coblock.agents.solver.program import Program, Solution
from coblock.protocols.arrays import Bools, Floats

_ZOOM = 1e3  # how much closer each further solve looks at the last one's answer
_FINEST = 1e-7  # the least error, as a share of the pull, that a gap is asked to prove
_UNPOLISHED = 1e-4  # and the error that it must prove when there is no polishing
_WARM_STEPS, _COLD_STEPS = 8, 30
_WORK = 2000  # further tries in one solve, times the program's size

Found: TypeAlias = tuple[Solution | None, bool]  # and whether its accuracy has been checked
_View: TypeAlias = tuple[Scaling, Floats, float, dict[str, float]]  # centre, length and settings


@dataclass(frozen=True)
class _NewtonStart:
    solution: Solution
    active: Bools
    slack_ratio: Floats
    regularisation: float
    leeway: float = np.inf


def affordable(program: Program, most: int) -> int:
    """How many tries to make of something dear: many for a small program, and one for a large."""
    return min(1 + _WORK // (program.q.size + program.G.nnz), most)


class ConicSolver:
    def __init__(self, program: Program, backoffs: Backoffs) -> None:
        self._program, self._backoffs = program, backoffs
        self._kkt: UnconstrainedKKT | None = None
        self._view: _View | None = None  # of the last answer from Clarabel
        self._attainable = _UNPOLISHED  # more, once a search has shown that no view proves it
        self._newton_start: _NewtonStart | None = None

    def solve(self, q: Floats, aim: Floats, rho: Floats, accuracy: float) -> Found:
        start, self._newton_start = self._newton_start, None
        if start and self._backoffs.newton.due():
            solution = self._newton(start, q, aim, rho, _WARM_STEPS)
            self._backoffs.newton.record(solution is not None)
            if solution:
                return solution, True
        polishes = can_linearise(self._program.cones) and self._backoffs.polishing.due()
        self._runs_left = affordable(self._program, 18) if polishes else 0
        solution, checked = self._interior_point(q, aim, rho, max(accuracy, _FINEST))
        if polishes:
            self._backoffs.polishing.record(self._newton_start is not None)
        return solution, checked

    def _newton(
        self, start: _NewtonStart, q: Floats, aim: Floats, rho: Floats, steps: int
    ) -> Solution | None:
        if self._kkt is None or (self._kkt.rho != rho).any():
            self._kkt = UnconstrainedKKT(self._program, rho)
            self._method = Newton(self._program, self._kkt)
        guess = start.solution, start.active, start.slack_ratio, start.leeway, start.regularisation
        if not (found := self._method.solve(self._kkt.right_side(q, aim), *guess, steps)):
            return None
        self._newton_start = _NewtonStart(*found, start.slack_ratio, start.regularisation)
        return found[0]

    def _interior_point(self, q: Floats, aim: Floats, rho: Floats, accuracy: float) -> Found:
        best, least, remembered = None, np.inf, self._view
        for view in islice(self._views(q, aim, rho), 3 * affordable(self._program, 5)):
            scaling, centre, length, options = view
            for _ in range(6):
                attempt = scaling.solve(q, aim, rho, centre, length, **options)
                if attempt.refuted:
                    break
                centre, usable = attempt.solution.y, attempt.solved and attempt.feasible
                gained = best is None or attempt.gap < best.gap / 10
                if usable and (best is None or attempt.gap < best.gap):
                    best, self._view = attempt, (scaling, centre, length, options)
                if solution := self._polish(attempt, q, aim, rho):
                    return solution, True
                squared_pull = float(rho @ (self._program.A @ centre - aim) ** 2)
                error = float(np.sqrt(2 * attempt.gap / np.float64(squared_pull)))
                if usable and error <= max(accuracy, self._attainable):
                    return attempt.solution, error <= accuracy
                least = min(least, error) if usable else least
                if not (attempt.solved and gained):
                    break
                length = max(length, attempt.step) / _ZOOM
            if best and view is not remembered:
                break
        self._attainable = 10 * least if least < 10 * _UNPOLISHED else _UNPOLISHED
        return best.solution if best else None, False

    def _views(self, q: Floats, aim: Floats, rho: Floats) -> Iterator[_View]:
        """The last view that served, then others. The solution is as large as the constraints' own
        numbers, or as far away as the target pulls it, or in between."""
        if self._view:
            yield self._view
        for options in ({}, {"max_step_fraction": 0.8, "equilibrate_enable": False}):
            for scaling in self._scalings:
                reach = scaling.reach(q, aim, rho)
                lengths = [1.0, reach] if self._program.h.any() else [reach, 1.0]
                for length in [*lengths, reach**0.5] if abs(np.log10(reach)) > 2 else [1.0]:
                    yield scaling, np.zeros(q.size), length, options

    def _polish(self, attempt: Attempt, q: Floats, aim: Floats, rho: Floats) -> Solution | None:
        # Beside a far target Clarabel does not resolve the cost: then take its cones as active.
        first, _, third, _ = REGULARISATIONS
        tries = [(first, 1e3), *((each, np.inf) for each in REGULARISATIONS), (third, 1e3)]
        for regularisation, leeway in tries[: self._runs_left]:
            self._runs_left -= 1
            start = _NewtonStart(
                attempt.solution, attempt.active, attempt.slack_ratio, regularisation, leeway
            )
            if solution := self._newton(start, q, aim, rho, _COLD_STEPS):
                return solution
        return None

    @cached_property
    def _scalings(self) -> list[Scaling]:
        return scalings(self._program)
