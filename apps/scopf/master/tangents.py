"""Quadratic costs as tangents, so that a large base program stays a warm-started linear one."""

import numpy as np

from coblock.apps.scopf.lp.solvers import Program
from coblock.extend import Floats, Ints


class Tangents:
    """They lie below the costs, so the program's optimum is still a lower bound."""

    def __init__(self, program: Program, quadratic: Floats, columns: Ints) -> None:
        self._program, self._units = program, columns[quadratic != 0]
        self._quadratic, ones = quadratic[quadratic != 0], np.ones(self._units.size)
        self._columns = program.add_columns(ones, 0 * ones, np.inf * ones)

    def refine(self, x: Floats, allowed: float) -> bool:
        """Add rows unless the costs at `x` are understated by `allowed` or less."""
        power = x[self._units]
        missing = self._quadratic * power**2 - x[self._columns]
        worst = np.flatnonzero(missing > max(allowed / missing.size, 1e-6))
        if missing.sum() <= allowed or not worst.size:
            return False
        slopes = 2 * self._quadratic[worst] * power[worst]
        columns = np.column_stack([self._columns[worst], self._units[worst]])
        values = np.column_stack([np.ones(worst.size), -slopes])
        self._program.add_rows(
            columns, values, -slopes * power[worst] / 2, np.full(worst.size, np.inf)
        )
        return True
