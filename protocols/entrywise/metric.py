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

_LARGEST_CHANGE = 1e3  # at one update, in any direction
_BAND = 1e4  # of M's eigenvalues about the rows' weights: beyond it, blocks answer too roughly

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
    spread: Floats | float = 1.0  # of each entry's ρ about its row's weight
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
    share = np.clip(share, 1 / _LARGEST_CHANGE, 1 - 1 / _LARGEST_CHANGE)
    scale = np.sqrt(weight)
    factor = np.sqrt((1 - share) / share)[:, None] * directions.T @ root / scale
    if not np.isfinite(hessian := factor.T @ factor).all():
        return None
    stiffness, directions = np.linalg.eigh(together * hessian)
    lengths = np.sqrt(np.clip(stiffness, 1 / _BAND, _BAND))
    matrix, inverse = (together * (directions * s @ directions.T) for s in (lengths, 1 / lengths))
    return Root(part, matrix * scale, inverse / scale[:, None])
