"""The search for a prox in one statement of a program.

The last solution is corrected first: by active sets under linear constraints, by Newton's method
under curved ones. Failing that, Clarabel finds a new point to correct. A corrected answer has had
its optimality conditions checked; Clarabel's own is used only when none can be had, or when its
gap shows that it is as accurate as was asked.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from coblock.agents.solver import certificates
from coblock.agents.solver.active_set import ActiveSet
from coblock.agents.solver.cone_faces import can_linearise
from coblock.agents.solver.errors import SolverError
from coblock.agents.solver.interior_point import Attempt, Frame, frames
from coblock.agents.solver.kkt import SHIFTS, Core
from coblock.agents.solver.newton import Newton
from coblock.agents.solver.program import Program, Solution
from coblock.protocols.arrays import Bools, Floats

_ZOOM = 1e3  # how much closer each further solve looks at the last one's answer
_WALK_BUDGET = 200_000  # steps of an active-set walk, times the program's size

Found: TypeAlias = tuple[Solution | None, bool]  # and whether its accuracy has been checked


@dataclass(frozen=True)
class _Guess:
    solution: Solution
    binding: Bools
    exchange: Floats
    shift: float
    leeway: float = np.inf


class PolishedSolver:
    """If it `certifies`, it raises when there is no solution."""

    def __init__(self, program: Program, certifies: bool = True) -> None:
        self._program, self._certifies = program, certifies
        self._linear = program.cones.linear == program.h.size
        self._core: Core | None = None
        self._corrector: ActiveSet | Newton
        self._last: _Guess | None = None
        if not program.h.size:
            nothing = np.zeros(0)
            start = Solution(np.zeros(program.q.size), nothing)
            self._last = _Guess(start, nothing > 0, nothing, SHIFTS[0])

    def solve(self, q: Floats, aim: Floats, rho: Floats, accuracy: float) -> Found:
        if self._last and (solution := self._correct(self._last, q, aim, rho, warm=True)):
            return solution, True
        self._last = None
        return self._afresh(q, aim, rho, accuracy)

    def _correct(
        self, guess: _Guess, q: Floats, aim: Floats, rho: Floats, warm: bool = False
    ) -> Solution | None:
        program = self._program
        if self._core is None or (self._core.rho != rho).any():
            self._core = Core(program, rho)
            self._corrector = (ActiveSet if self._linear else Newton)(program, self._core)
        right, start = self._core.right_side(q, aim), guess.solution
        if isinstance(self._corrector, ActiveSet):
            patience = min(8 if warm else 300, 3 + _WALK_BUDGET // (q.size + program.G.nnz))
            found = self._corrector.solve(right, start, guess.binding, guess.shift, patience)
        else:
            steps = 8 if warm else 30
            found = self._corrector.solve(
                right, start, guess.binding, guess.exchange, guess.leeway, guess.shift, steps
            )
        if found is None:
            return None
        self._last = _Guess(*found, guess.exchange, guess.shift)
        return found[0]

    def _afresh(self, q: Floats, aim: Floats, rho: Floats, accuracy: float) -> Found:
        if not (np.isfinite(aim).all() and np.isfinite(rho).all() and (rho > 0).all()):
            raise SolverError("it was sent a target or penalty that is not usable", "numerical")
        rough = accuracy > 0 and not self._linear
        tolerance = float(np.clip(0.01 * accuracy**2, 1e-11, 1e-7)) if rough else 1e-11
        for frame, length, options in self._views(q, aim, rho):
            centre, best = np.zeros(q.size), None
            for _ in range(6):
                attempt = frame.solve(q, aim, rho, centre, length, tolerance, **options)
                if attempt.refuted:
                    break
                if rough and self._suffices(attempt, rho, accuracy):
                    return attempt.solution, True
                if solution := self._polish(attempt, q, aim, rho):
                    return solution, True
                if not attempt.solved:
                    break
                if attempt.feasible and (best is None or attempt.gap < best.gap):
                    best = attempt
                centre, tolerance = attempt.solution.y, 1e-11
                size = np.abs(centre / frame.columns).max()
                if length < 10 * size / _ZOOM and attempt.step < 10 * length:
                    break
                length = max(length, attempt.step) / _ZOOM
            if self._certifies and self._fault:
                raise SolverError(*self._fault)
            if best:
                return best.solution, False
        return None, False

    def _views(
        self, q: Floats, aim: Floats, rho: Floats
    ) -> Iterator[tuple[Frame, float, dict[str, float]]]:
        """Units, lengths and settings to try. The solution is as large as the constraints' own
        numbers, or as far away as the target pulls it, or in between."""
        for options in ({}, {"max_step_fraction": 0.8, "equilibrate_enable": False}):
            for frame in self._frames:
                reach = frame.reach(q, aim, rho)
                lengths = [1.0, reach] if self._program.h.any() else [reach, 1.0]
                for length in [*lengths, reach**0.5] if abs(np.log10(reach)) > 2 else [1.0]:
                    yield frame, length, options

    def _suffices(self, attempt: Attempt, rho: Floats, accuracy: float) -> bool:
        # The objective exceeds its least by at least half the squared error in the norm of ρ.
        size = float(rho @ self._program.entries(attempt.solution.y) ** 2)
        return attempt.solved and attempt.feasible and 2 * attempt.gap <= accuracy**2 * size

    def _polish(self, attempt: Attempt, q: Floats, aim: Floats, rho: Floats) -> Solution | None:
        if can_linearise(self._program.cones):
            tries = [(shift, 1e3) for shift in SHIFTS]
            if not self._linear:
                # Beside a far target Clarabel does not resolve the cost: take its cones as binding.
                tries = [tries[0], *((shift, np.inf) for shift in SHIFTS[:3]), tries[2]]
            for shift, leeway in tries:
                guess = _Guess(attempt.solution, attempt.binding, attempt.exchange, shift, leeway)
                if solution := self._correct(guess, q, aim, rho):
                    return solution
        return None

    @cached_property
    def _frames(self) -> list[Frame]:
        return frames(self._program)

    @cached_property
    def _fault(self) -> certificates.Fault | None:
        return certificates.fault(self._program)
