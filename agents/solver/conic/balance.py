"""Each cone mapped on itself so that its sides are equally large, whatever the user's units.

For `u v ≥ ‖w‖²` that is a hyperbolic rotation, `(u / a, a v, w)`. The sizes first come from the
data, by least squares on logarithms (Curtis and Reid, J. Inst. Maths Applics 1972), which gives the
same balanced program in any units. After that they follow the solutions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coblock.agents.solver.conic.sides import Sides
from coblock.agents.solver.linalg.qdldl import Factors
from coblock.agents.solver.linalg.scaling import scaled
from coblock.agents.solver.program import Program, Sparse
from coblock.agents.solver.settings import CONES, SCALING
from coblock.protocols.arrays import Floats


@dataclass(frozen=True)
class Sizes:
    """How large each variable is, and each row of the turned cones."""

    columns: Floats
    rows: Floats


def fitted_sizes(sides: Sides, program: Program, energies: Sparse, weight: float) -> Sizes:
    """Sizes at which the terms of each row are alike.

    `energies` has two rows: the objective's slope by each variable, and the root of its curvature.
    Its terms count with `weight`, beside 1 for those of the constraints.
    """
    n, count, h = program.q.size, program.h.size, sides.turn @ program.h
    parts: Any = [[sides.G, Sparse(h[:, None])], [energies, None]]
    data = sparse.block_array(parts, format="coo")
    kept = data.data != 0
    row, column, logs = data.row[kept], data.col[kept], np.log(np.abs(data.data[kept]))
    weights = np.where((column == n) & (row < program.cones.linear), CONES.limit_weight, 1.0)
    weights[row >= count] = weight
    means = Sparse(sparse.block_diag([sides.means, np.array([[1.0], [0.5]])], format="csr"))
    fit = sparse.hstack([sparse.eye_array(n + 1, n, format="csr")[column], -means[row]], "csr")
    found, own = np.zeros(fit.shape[1]), weights
    for _ in range(CONES.fits):
        weighted, factors = scaled(fit, own, np.ones(found.size)), Factors()
        normal = weighted.T @ weighted + CONES.fit_regularisation * sparse.eye_array(found.size)
        if not factors.factor(sparse.csc_matrix(sparse.triu(normal))):
            break
        found = factors.solve(-(weighted.T @ (own * logs)))
        # A term may well be far smaller than the rest of its row, and then tells nothing of a size.
        shortfall = np.maximum((fit @ found + logs) / np.log(SCALING.least_size), 1.0)
        if np.allclose(own, own := weights / shortfall**2, rtol=1.0, atol=0.0):
            break
    return Sizes(np.exp(found[:n]), np.exp(sides.means @ found[n:-1]))


class Balance:
    """The rows of a program over their `sizes`, turned back into the solvers' form."""

    def __init__(self, sides: Sides, sizes: Floats) -> None:
        self.sides, self.sizes, at = sides, sizes, sides.exponential
        # An exponential cone keeps its shape only if u is shifted too.
        self._shear = np.log(sizes[at + 2] / sizes[at + 1])

    def _forward(self, turned: Floats) -> Floats:
        s, at = turned / self.sizes, self.sides.exponential
        s[at] -= self._shear * s[at + 1]
        balanced: Floats = self.sides.turn_back @ s
        return balanced

    @cached_property
    def _G(self) -> Sparse:
        at, count = self.sides.exponential, self.sizes.size
        G = scaled(self.sides.G, 1 / self.sizes, np.ones(self.sides.G.shape[1]))
        if at.size:
            G = G - Sparse((self._shear, (at, at + 1)), (count, count)) @ G
        G = Sparse(self.sides.turn_back @ G)
        G.eliminate_zeros()
        G.sort_indices()
        return G

    def program(self, program: Program) -> Program:
        """The balanced form of a program with the matrices of the first."""
        return replace(program, G=self._G, h=self._forward(self.sides.turn @ program.h))

    def turned(self, z: Floats) -> Floats:
        """A multiplier of the balanced rows, as one of the turned rows."""
        turned: Floats = self.sides.turn_back @ z  # which is symmetric
        at = self.sides.exponential
        turned[at + 1] -= self._shear * turned[at]
        return turned / self.sizes

    def balanced(self, turned: Floats) -> Floats:
        """The inverse of `turned`."""
        z, at = turned * self.sizes, self.sides.exponential
        z[at + 1] += self._shear * z[at]
        balanced: Floats = self.sides.turn @ z
        return balanced

    def suits(self, s: Floats) -> bool:
        """A quick test, which most turned slacks pass: each side is about as large as its size."""
        ratios = (s / self.sizes)[self.sides.paired]
        return not ratios.size or bool(0 < ratios.max() < CONES.imbalance * ratios.min())

    def following(self, s: Floats, z: Floats, energy: float) -> "Balance":
        """The balance for a turned slack and multiplier: this one, if it is still good.

        A side is as large as its slack. One near zero tells no size, and shrinks only until its
        multiplier, over that length, is worth no more than `energy`.
        """
        sides, old = self.sides, self.sizes
        loose = (sides.fullness(s) < CONES.loose)[sides.cone]
        allowed = np.fmin(old, energy / np.abs(z)) if energy else old
        wanted = np.maximum(np.where(loose, np.minimum(np.abs(s), old), np.abs(s)), allowed)
        change = sides.means @ np.log(wanted / old)
        spans = np.maximum.reduceat(change, sides.firsts)
        spans -= np.minimum.reduceat(change, sides.firsts)
        if not (np.isfinite(change).all() and spans.max() > np.log(CONES.imbalance)):
            return self
        return Balance(sides, old * np.exp(change))
