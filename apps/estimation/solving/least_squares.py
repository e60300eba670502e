"""Sparse linear least squares, for an area's interior and for the boundary alike."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coblock.extend import Floats, Ints

_DIAGONAL = 1e-3
_SLICE_ENTRIES = 4_000_000


class Singular(ArithmeticError):
    """The columns are dependent, to working precision."""


class LeastSquares:
    """Factors `[[I, A], [Aᵀ, 0]]`, scaled so that the rows of A are alike in size.

    The normal equations would square a condition number that short lines and exact meters,
    such as zero injections, already make large.
    """

    def __init__(self, matrix: sparse.coo_array) -> None:
        self._rows, self._columns = matrix.shape
        self._matrix = matrix
        diagonal, shifted = np.arange(self._rows), matrix.col + self._rows
        norms = np.sqrt(np.bincount(matrix.row, matrix.data**2, self._rows))
        usual = np.median(norms[norms > 0]) if norms.any() else 1.0
        # The diagonal is then small for all but loose rows, so that pivots come from exact ones.
        pivot = _DIAGONAL**0.5 * usual
        by_row = pivot / np.maximum(norms, pivot)
        self._scale = np.append(by_row, np.full(self._columns, 1 / pivot))[:, None]
        scaled = matrix.data * by_row[matrix.row] / pivot
        entries = np.concatenate([by_row**2, scaled, scaled])
        places = (
            np.concatenate([diagonal, matrix.row, shifted]),
            np.concatenate([diagonal, shifted, matrix.row]),
        )
        size = self._rows + self._columns
        self._system = sparse.csc_array((entries, places), (size, size))
        try:
            self._factors = splu(self._system)
        except RuntimeError:
            raise Singular from None

    def fit(self, targets: Floats) -> tuple[Floats, Floats]:
        """The x that minimises `‖A x − target‖`, and `target − A x`, for each column."""
        padding = np.zeros((self._columns, *targets.shape[1:]))
        solution = self._solve(np.concatenate([targets, padding]))
        return solution[self._rows :], solution[: self._rows]

    def covariance(self, columns: slice | Ints) -> tuple[Floats, Floats]:
        """Those columns of `C = (AᵀA)⁻¹` and of `A C`."""
        chosen = self._rows + np.arange(self._columns)[columns]
        units = np.zeros((self._rows + self._columns, chosen.size))
        units[chosen, np.arange(chosen.size)] = 1
        solution = self._solve(units)
        return -solution[self._rows :], solution[: self._rows]

    def diagonals(self) -> tuple[Floats, Floats]:
        """Of `C` and of `A C Aᵀ`: the variances of x, and the rows' leverages."""
        variances, leverages = np.zeros(self._columns), np.zeros(self._rows)
        by_column = self._matrix.tocsc()
        for part in self._slices():
            inverse, product = self.covariance(part)
            variances[part] = np.diagonal(inverse[part])
            leverages += by_column[:, part].multiply(product).sum(axis=1)
        return variances, leverages

    def _solve(self, right: Floats) -> Floats:
        scaled = self._scale * (right if right.ndim == 2 else right[:, None])
        solution = self._factors.solve(scaled)
        solution += self._factors.solve(scaled - self._system @ solution)
        if not np.isfinite(solution).all():
            raise Singular
        return np.asarray(self._scale * solution).reshape(right.shape)

    def _slices(self) -> Iterator[slice]:
        width = max(_SLICE_ENTRIES // (self._rows + self._columns + 1), 1)
        return (slice(first, first + width) for first in range(0, self._columns, width))
