"""Which inequalities of a small program will bind, from their multipliers alone.

With the rest of the equations solved beforehand, a guess costs a system of the binding rows only.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv

from coblock.agents.solver.kkt import SHIFTS, Core, Equations
from coblock.protocols.arrays import Bools, Floats

_LARGEST_RESPONSE = 1e6  # beyond it some direction has no curvature, and the guesses are noise
_GUESSES = 10


@dataclass(frozen=True)
class DualActiveSet:
    response: Floats  # of each inequality's left side to the right side of the other equations
    mutual: Floats  # and to each multiplier
    h: Floats
    equalities: int

    @staticmethod
    def of(core: Core, G: Floats, h: Floats, equalities: int) -> "DualActiveSet | None":
        rows = np.zeros((core.size + equalities, h.size - equalities))
        rows[: core.n] = G[equalities:].T
        equations = Equations(core, G[:equalities], None, SHIFTS[0])
        response = equations.step(np.zeros(rows.shape), rows).T
        if not np.abs(response).max() < _LARGEST_RESPONSE:
            return None
        return DualActiveSet(response, response @ rows, h, equalities)

    def binding(self, right: Floats, guess: Bools) -> Bools:
        first = self.equalities
        excess = self.response @ np.concatenate([right, self.h[:first]]) - self.h[first:]
        held = guess[first:]
        for _ in range(_GUESSES):
            rows = self.mutual[held]
            z, failed = dposv(rows[:, held], excess[held])[1:] if rows.size else (excess[:0], 0)
            if failed:
                return guess
            wrong = excess > z @ rows
            wrong[held] = z < 0
            if not wrong.any():
                return np.concatenate([guess[:first], held])
            held = held ^ wrong
        return guess
