"""Vectors that run over many blocks, block after block."""

from functools import cached_property
from typing import Any

import numpy as np

from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Bools, Floats, Ints


class Segments:
    """`counts` is how many items each block has."""

    def __init__(self, counts: Ints) -> None:
        self.counts, self.ends, self._filled = counts, np.cumsum(counts), counts > 0
        self.starts = self.ends - counts
        self._firsts, self.size = self.starts[self._filled], int(counts.sum())

    @cached_property
    def owner(self) -> Ints:
        owner: Ints = self.repeat(np.arange(self.counts.size))
        return owner

    def repeat(self, by_block: Any) -> Any:
        return np.repeat(by_block, self.counts)

    def _reduce(self, operation: np.ufunc, values: Any) -> Any:
        found = operation.reduceat(values, self._firsts)
        if found.size == self.counts.size:
            return found
        whole = np.zeros(self.counts.size, found.dtype)
        whole[self._filled] = found
        return whole

    def sum(self, values: Floats) -> Floats:
        sums: Floats = self._reduce(np.add, values)
        return sums

    def max(self, values: Floats) -> Floats:
        """Zero for a block that has no items."""
        maxima: Floats = self._reduce(np.maximum, values)
        return maxima

    def any(self, values: Bools) -> Bools:
        found: Bools = self._reduce(np.logical_or, values)
        return found

    def selected(self, blocks: Bools) -> tuple["Segments", Bools]:
        """Those of some blocks, and which items they keep."""
        return Segments(self.counts[blocks]), self.repeat(blocks)


def submatrix(matrix: Sparse, rows: Bools, columns: Bools) -> Sparse:
    """Of a matrix whose `rows` hold nothing outside `columns`."""
    counts = np.diff(matrix.indptr)
    kept, number = np.repeat(rows, counts), np.cumsum(columns, dtype=counts.dtype) - 1
    starts = np.zeros(np.count_nonzero(rows) + 1, counts.dtype)
    np.cumsum(counts[rows], out=starts[1:])
    shape = starts.size - 1, int(np.count_nonzero(columns))
    return Sparse((matrix.data[kept], number[matrix.indices[kept]], starts), shape)


class Product:
    """A sparse matrix, with the forms of it that are multiplied by, each made when first needed."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix: Any = matrix

    def _with(self, data: Floats) -> "Product":
        return Product(Sparse((data, self.matrix.indices, self.matrix.indptr), self.matrix.shape))

    @cached_property
    def T(self) -> Any:
        return self.matrix.T

    @cached_property
    def magnitudes(self) -> "Product":
        data = self.matrix.data
        return self if (data >= 0).all() else self._with(np.abs(data))

    @cached_property
    def squares(self) -> "Product":
        data = self.matrix.data
        return self.magnitudes if (np.abs(data) == 1).all() else self._with(data**2)

    def selected(self, rows: Bools, columns: Bools) -> "Product":
        return Product(submatrix(self.matrix, rows, columns))
