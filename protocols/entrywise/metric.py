"""The penalty of ADMM as a matrix M: `½ (s − target)ᵀ M (s − target)` over a party's entries.

M is the diagonal ρ, or for a block that can work with one, a full matrix `RᵀR`. Douglas-Rachford
is fastest when M is the Hessian of the block's cost (Giselsson and Boyd, "Linear convergence and
metric selection for Douglas-Rachford splitting and ADMM", 2017). A cost with limits has none, so
its barrier's Hessian H stands in. The smoothed prox has the Jacobian `J = (I + R⁻ᵀ H R⁻¹)⁻¹`, so

    H = Rᵀ (I − J) J⁻¹ R.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from coblock.protocols.arrays import Bools, Floats, Ints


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

    @cached_property
    def stacks(self) -> list[tuple[Ints, Floats, Floats]]:
        """For the blocks of each size: their entries, their R and its inverse, block by block."""
        roots = self.roots
        return [
            (
                at,
                np.array([roots[b].matrix for b in own]),
                np.array([roots[b].inverse for b in own]),
            )
            for own, at in by_size({block: root.part for block, root in roots.items()})
        ]


def by_size(parts: Mapping[int, slice]) -> Iterator[tuple[list[int], Ints]]:
    """The blocks that have equally many entries, and a row of those entries for each."""
    sizes = {block: part.stop - part.start for block, part in parts.items()}
    for size, alike in itertools.groupby(sorted(parts, key=sizes.__getitem__), sizes.get):
        blocks = list(alike)
        yield blocks, np.add.outer([parts[block].start for block in blocks], np.arange(size or 0))


def fitted_roots(
    roots: Floats, jacobians: Floats, group: Floats, weight: Floats
) -> tuple[Floats, Floats, Bools]:
    """For blocks of one size: the root of H, its inverse, and whether the two could be had.

    There is no term between entries of different `group`.
    """
    together, scale = group[:, :, None] == group[:, None], np.sqrt(weight)[:, None]

    def spectrum(matrices: Floats) -> tuple[Floats, Floats, Bools]:
        finite = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
        values, vectors = np.linalg.eigh(np.where(together & finite[:, None, None], matrices, 0.0))
        return values[:, :, None], vectors.transpose(0, 2, 1), finite

    share, directions, given = spectrum((jacobians + jacobians.transpose(0, 2, 1)) / 2)
    share = np.clip(share, 1 / METRIC.largest_change, 1 - 1 / METRIC.largest_change)
    factor = np.sqrt((1 - share) / share) * directions @ roots / scale
    stiffness, directions, found = spectrum(factor.transpose(0, 2, 1) @ factor)
    lengths = np.sqrt(np.clip(stiffness, METRIC.softest, METRIC.stiffest))
    matrix, inverse = (
        together * ((s * directions).transpose(0, 2, 1) @ directions)
        for s in (lengths, 1 / lengths)
    )
    return matrix * scale, inverse / scale.transpose(0, 2, 1), given & found
