"""The places of a sparse matrix's nonzeros, read as a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coblock.agents.solver.program import Program, Sparse
from coblock.protocols.arrays import Bools, Ints


def rows_of_entries(matrix: Sparse) -> Ints:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def first_columns(matrix: Sparse) -> Ints:
    """Of each row; −1 for an empty one."""
    first, filled = np.full(matrix.shape[0], -1), np.diff(matrix.indptr) > 0
    first[filled] = matrix.indices[matrix.indptr[:-1][filled]]
    return first


def cone_columns(program: Program) -> Ints:
    """For each row, one column of its cone; −1 for a cone that holds only constants."""
    first = first_columns(program.G)
    if program.polyhedral:
        return first
    sizes = program.cones.sizes()
    return np.repeat(np.maximum.reduceat(first, np.cumsum(sizes) - sizes), sizes)


def connected(count: int, one: Ints, other: Ints) -> Ints:
    """The component of each of `count` nodes, with an edge from each `one` to its `other`."""
    apart = one != other
    if not apart.any():
        return np.arange(count)
    edges = np.ones(apart.sum(), bool), (one[apart], other[apart])
    graph = sparse.coo_array(edges, (count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def incidence(row: Ints, column: Ints, shape: tuple[int, int]) -> Sparse:
    """True at each pair, however often it is listed."""
    return Sparse((np.ones(row.size, bool), (row, column)), shape)


def tally(row: Ints, column: Ints, shape: tuple[int, int]) -> Sparse:
    """How often each pair is listed."""
    return Sparse((np.ones(row.size, np.int32), (row, column)), shape)


def distinct(row: Ints, column: Ints, count: int) -> Ints:
    """For each of `count` rows, the number of different columns that it is paired with."""
    return np.diff(incidence(row, column, (count, int(column.max(initial=0)) + 1)).indptr)


def several(matrix: Sparse, label: Ints) -> Bools:
    """For each row, whether its columns have more than one label."""
    held, filled = label[matrix.indices], np.diff(matrix.indptr) > 0
    starts, found = matrix.indptr[:-1][filled], np.zeros(matrix.shape[0], bool)
    found[filled] = np.minimum.reduceat(held, starts) != np.maximum.reduceat(held, starts)
    return found
