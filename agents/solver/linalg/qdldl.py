"""LDLᵀ factors of a quasi-definite matrix, by QDLDL.

Such a matrix has them in any order (Vanderbei, SIAM J. Optim. 1995), so it is ordered once.
"""

from typing import Any

import numpy as np
import qdldl

from coblock.protocols.arrays import Floats


class Factors:
    """Of matrices with one pattern."""

    def __init__(self) -> None:
        self._solver: Any = None

    def factor(self, upper: Any) -> bool:
        """From the upper triangle by columns, with all its diagonal. False if it breaks down."""
        return self.factor_unchecked(upper) and self.are_sound()

    def factor_unchecked(self, upper: Any) -> bool:
        """The same in two thirds of the time, for a caller who checks what it then solves."""
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        return True

    def are_sound(self) -> bool:
        """QDLDL's `update` stops at a zero pivot without a word, and keeps the rest of the old."""
        pivots = self._solver.factors()[1]
        return bool(pivots.all() and np.isfinite(pivots).all())

    def solve(self, right: Floats) -> Floats:
        x: Floats = self._solver.solve(right)
        return x
