"""Which block each column of a compiled program belongs to.

Columns are tied by a cone, a row, a product in the cost or a smooth term. What stays connected
without the coupling rows is a *piece*. Pieces can be much finer than parties, as when nothing ties
a car's hours, so pieces that lie along one row of a variable are joined again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coblock.agents.solver.program import Program, Sparse
from coblock.protocols.arrays import Bools, Ints


def rows_of_entries(matrix: Sparse) -> Ints:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def first_columns(matrix: Sparse) -> Ints:
    """Of each row; −1 for an empty one."""
    first: Ints = np.append(matrix.indices, -1)[matrix.indptr[:-1]]
    return np.where(np.diff(matrix.indptr) > 0, first, -1)


def cone_columns(program: Program) -> Ints:
    """For each row, one column of its cone; −1 for a cone that holds only constants."""
    first = first_columns(program.G)
    if program.polyhedral:
        return first
    sizes = program.cones.sizes()
    return np.repeat(np.maximum.reduceat(first, np.cumsum(sizes) - sizes), sizes)


def pieces(program: Program, coupling: Bools) -> Ints:
    """The connected piece of each column, without the rows marked as `coupling`."""
    G, P = program.G, program.P
    rows = rows_of_entries(G)
    own, products = ~coupling[rows], P.data != 0
    ties = [
        (cone_columns(program)[rows[own]], G.indices[own]),
        (rows_of_entries(P)[products], P.indices[products]),
    ]
    if program.smooth:
        C = program.smooth.C
        ties.append((first_columns(C)[rows_of_entries(C)], C.indices))
    return _connected(program.q.size, *map(np.concatenate, zip(*ties, strict=True)))


def parties(piece: Ints, coupling: Sparse, variables: Sequence[Ints]) -> Ints:
    """The block of each column, numbered in the order of the user's variables.

    `coupling` is the coupling rows, and `variables` has the column of each entry of each variable.
    """
    by_column = coupling.tocsc()
    arrays = [np.squeeze(v) for v in variables if v.size > 1 and v.min() >= 0]
    for columns in (columns for columns in arrays if columns.ndim > 1):
        piece = _joined_by_lines(piece, columns, by_column)
    if len(arrays) > 1:  # the entries of a problem's only vector are its parties
        piece = _joined_vectors(piece, arrays, by_column)
    order = np.concatenate([*(v[v >= 0] for v in variables), np.arange(piece.size)])
    first = np.empty(piece.max() + 1, np.int64)
    first[piece[order[::-1]]] = np.arange(order.size)[::-1]
    coupled = np.zeros(first.size, bool)
    coupled[piece[coupling.indices]] = True
    # A piece that touches no coupling goes with the one before it.
    ranked, block = np.argsort(first), np.empty_like(first)
    block[ranked] = np.maximum(np.cumsum(coupled[ranked]) - 1, 0)
    return block[piece]


def _connected(count: int, one: Ints, other: Ints) -> Ints:
    apart = one != other
    graph = sparse.coo_array((np.ones(apart.sum()), (one[apart], other[apart])), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _joined_by_lines(piece: Ints, columns: Ints, coupling: Any) -> Ints:
    """Join the rows of a matrix variable, or its columns if the couplings add up along rows."""
    choices = [np.moveaxis(columns, axis, 0).reshape(n, -1) for axis, n in enumerate(columns.shape)]
    if any((piece[lines] == piece[lines[:, :1]]).all() for lines in choices):
        return piece
    best, most = piece, 0
    for lines in choices:
        held = piece[lines]
        joined = _connected(piece.max() + 1, held[:, 0].repeat(held.shape[1]), held.ravel())[piece]
        touched = coupling[:, lines.ravel()].tocoo()
        line = touched.col.astype(np.int64) // lines.shape[1]
        shares = np.unique(line * coupling.shape[0] + touched.row).size
        if np.ptp(joined[columns]) and shares >= 2 * most:
            best, most = joined, shares
    return best


def _joined_vectors(piece: Ints, arrays: Sequence[Ints], coupling: Any) -> Ints:
    """Join a vector whose entries are pieces that each have a coupling row to themselves."""
    loose = [v for v in arrays if v.ndim == 1 and (piece[v] != piece[v[0]]).any()]
    if not loose:
        return piece
    count = piece.max() + 1
    broad = np.zeros(count, bool)  # it holds several entries of one variable, so it is a party
    for columns in arrays:
        held, times = np.unique(piece[columns], return_counts=True)
        broad[held[times > 1]] = True
    entries = coupling.tocoo()
    places = piece[entries.col], entries.row
    touches = Sparse((np.ones(entries.nnz, bool), places), (count, coupling.shape[0]))
    ties = [(piece[:0], piece[:0])]
    for held in (piece[columns] for columns in loose):
        rows = touches[held]
        _, row, sharers = np.unique(rows.indices, return_inverse=True, return_counts=True)
        alone = np.bincount(rows_of_entries(rows), sharers[row] == 1, held.size) > 0
        if not broad[held].any() and (alone | (np.diff(rows.indptr) == 0)).all():
            ties.append((held[:-1], held[1:]))
    return _connected(count, *map(np.concatenate, zip(*ties, strict=True)))[piece]
