"""The penalty of ADMM as a matrix M: `½ (s − target)ᵀ M (s − target)` over a party's entries.

M is the diagonal ρ, or for a block that can work with one, a full matrix `RᵀR`. Douglas-Rachford
is fastest when M is the Hessian of the block's cost (Giselsson and Boyd, "Linear convergence and
metric selection for Douglas-Rachford splitting and ADMM", 2017). A cost with limits has none, so
its barrier's Hessian H stands in. The smoothed prox has the Jacobian `J = (I + R⁻ᵀ H R⁻¹)⁻¹`, so

    H = Rᵀ (I − J) J⁻¹ R.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np

from coblock.protocols.arrays import Floats


@dataclass(frozen=True)
class MetricSettings:
    """The bounds on a metric that a party holds to itself. They are part of the wire protocol."""

    largest_change: float = 1e3  # at one fit, in any direction: a Jacobian has no more digits
    # Of a full matrix's eigenvalues, about the rows' weights. Any softer, and a violation goes
    # unpunished; any stiffer, and the blocks answer too roughly.
    softest: float = 1e-4
    stiffest: float = 1e6
    widest_ratio: float = 30.0  # of an entry's ρ to its row's weight, either way


METRIC = MetricSettings()
_numbers = itertools.count(1)


@dataclass(frozen=True)
class Root:
    """R and its inverse, for the block whose entries are `part`."""

    part: slice
    matrix: Floats
    inverse: Floats


@dataclass(frozen=True)
class Metric:
    rho: Floats
    ratio: Floats | float = 1.0  # of each entry's ρ to its row's weight
    roots: dict[int, Root] = field(default_factory=dict)  # by block; where present, ρ is not used
    number: int = field(default_factory=_numbers.__next__)


def fitted_root(
    part: slice, root: Floats, jacobian: Floats, group: Floats, weight: Floats
) -> Root | None:
    """The root of H, with no term between entries of different `group`."""
    if not np.isfinite(jacobian).all():
        return None
    together = group[:, None] == group
    share, directions = np.linalg.eigh(together * (jacobian + jacobian.T) / 2)
    share = np.clip(share, 1 / METRIC.largest_change, 1 - 1 / METRIC.largest_change)
    scale = np.sqrt(weight)
    factor = np.sqrt((1 - share) / share)[:, None] * directions.T @ root / scale
    if not np.isfinite(hessian := factor.T @ factor).all():
        return None
    stiffness, directions = np.linalg.eigh(together * hessian)
    lengths = np.sqrt(np.clip(stiffness, METRIC.softest, METRIC.stiffest))
    matrix, inverse = (together * (directions * s @ directions.T) for s in (lengths, 1 / lengths))
    return Root(part, matrix * scale, inverse / scale[:, None])
