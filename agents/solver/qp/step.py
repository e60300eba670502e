"""The quadratic program for a step d from the last solution, which every QP solver here is given:

    minimise ½ dᵀH d + gradientᵀd   subject to   G d = slack (first rows), G d ≤ slack (the rest)

with `H = P + Bᵀ diag(weights) B`. A step knows nothing of where the origin is. It comes in units
where H's diagonal is about 1, so that one length measures both steps and multipliers.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coblock.agents.solver.linalg.scaling import Units
from coblock.agents.solver.program import Sparse
from coblock.agents.solver.qp.residuals import PrimalDual
from coblock.protocols.arrays import Floats


@dataclass(slots=True)
class Step:
    """One quadratic program. `units` and `weights` are the same objects until they change."""

    units: Units
    weights: Floats
    start: PrimalDual  # with the gradient, the slack and the last multipliers
    primal_size: float  # how large d may be
    dual_size: float  # and the forces on it
    tolerance: float  # of the optimality conditions, as a share of those sizes


class QPSolver(Protocol):
    method: str  # the name of what took the last step

    def solve(self, step: Step) -> tuple[Floats, Floats] | None:
        """The step and the multipliers, which the caller checks. None if it has failed."""


class Bounds:
    """The inequalities on a single variable, which libraries want apart from the other rows."""

    def __init__(self, G: Sparse, equalities: int) -> None:
        single = np.diff(G.indptr) == 1
        single[:equalities] = False
        self.others, self._rows = np.flatnonzero(~single), np.flatnonzero(single)
        first = G.indptr[self._rows]
        # Each row is ±1 in a step's units. Upper bounds take the first n places, lower the next.
        self._n = G.shape[1]
        self._places = G.indices[first] + self._n * (G.data[first] < 0)
        self._repeated = np.unique(self._places).size < self._places.size

    def limits(self, slack: Floats, far: float) -> tuple[Floats, Floats]:
        """The lower and upper bounds. `far` stands for none."""
        room = np.empty(2 * self._n)
        room.fill(far)
        if self._repeated:
            np.minimum.at(room, self._places, slack[self._rows])
        else:
            room[self._places] = slack[self._rows]
        lower = -room[self._n :]
        return lower, np.maximum(room[: self._n], lower)  # rounding may have crossed them

    def multipliers(self, slack: Floats, of_bounds: Floats, of_others: Floats) -> Floats:
        """By row of G. `of_bounds` is by variable: positive at an upper bound."""
        z = np.zeros(slack.size)
        z[self.others] = of_others
        rows, places = self._rows, self._places
        if self._repeated:
            order = np.argsort(slack[rows], kind="stable")
            places, tightest = np.unique(places[order], return_index=True)
            rows = rows[order[tightest]]
        z[rows] = np.maximum(np.concatenate([of_bounds, -of_bounds])[places], 0.0)
        return z
