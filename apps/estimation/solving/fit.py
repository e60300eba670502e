"""An area's weighted meters, linearised at one state, with the interior eliminated."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from coblock.apps.estimation.solving.least_squares import LeastSquares
from coblock.extend import Floats, Ints

_LONGEST_MAGNITUDE_STEP = 0.25
# Per unit, as 1/σ. The last leaves a variance that no one takes for knowledge.
FIRST_DAMPING, LAST_DAMPING = 30.0, 1e-2


class Fit:
    """`targets ≈ A (change of the interior) + B (change of the boundary)`, in units of σ.

    `damping` weighs the change of each of the first variables, after Levenberg. That shortens the
    steps that meters hardly determine, and does not move the minimum.
    """

    def __init__(
        self,
        targets: Floats,
        slopes: Floats,
        pattern: tuple[Ints, Ints],
        inner: int,
        size: int,
        damping: Floats,
    ) -> None:
        self._meters, damped = targets.size, np.arange(damping.size)
        rows, columns = np.append(pattern[0], targets.size + damped), np.append(pattern[1], damped)
        targets, slopes = np.append(targets, 0 * damping), np.append(slopes, damping)
        inside, outside = columns < inner, columns >= inner
        self._targets = targets
        self._interior = LeastSquares(
            sparse.coo_array(
                (slopes[inside], (rows[inside], columns[inside])), (targets.size, inner)
            )
        )
        self._boundary = sparse.coo_array(
            (slopes[outside], (rows[outside], columns[outside] - inner)),
            (targets.size, size - inner),
        )
        self.step, self._left = self._interior.fit(targets)
        self.gain = float(np.linalg.norm(targets - self._left))  # of that step, in σ

    def step_for(self, boundary_change: Floats) -> Floats:
        return self._interior.fit(self._targets - self._boundary @ boundary_change)[0]

    def reduced(self) -> tuple[Floats, Floats]:
        """R and c of `‖R (change of the boundary) − c‖²`: the cost, less a constant.

        R has no more rows than columns, however many meters there are.
        """
        matrix = self._eliminated[1]
        # Large rows first, and pivoting, or their rounding would swamp the small ones.
        rows = np.argsort(-np.abs(matrix).max(axis=1))
        basis, triangle, columns = linalg.qr(matrix[rows], mode="economic", pivoting=True)
        return triangle[:, np.argsort(columns)].astype(float), basis.T @ self._left[rows]

    def uncertainty(self, covariance: Floats) -> tuple[Floats, Floats]:
        """The state's variances and the meters' leverages, given the boundary's covariance."""
        follow, left = self._eliminated
        variances, leverages = self._interior.diagonals()
        variances += ((follow @ covariance) * follow).sum(axis=1)
        leverages += ((left @ covariance) * left).sum(axis=1)
        return np.append(variances, covariance.diagonal()).clip(0), leverages[: self._meters].clip(
            0, 1
        )

    @cached_property
    def _eliminated(self) -> tuple[Floats, Floats]:
        return self._interior.fit(self._boundary.toarray())


def step_share(step: Floats, last_step: Floats, last_share: float) -> float:
    """How much of a Gauss-Newton step to take: Aitken's rule, which needs no value of the cost.

    It damps the oscillation that large residuals cause, and leaves a converging run alone.
    """
    share = 1.0
    if last_step.any():
        repeated = float(step @ last_step / (last_step @ last_step))
        share = min(max(last_share / max(1 - repeated, 0.5), 0.02), 1.0)
    return min(share, _LONGEST_MAGNITUDE_STEP / max(longest(step[1::2]), 1e-300))


def longest(step: Floats) -> float:
    return float(np.abs(step).max(initial=0))
