"""Units for a program's variables and rows, so that the user's own choice does not matter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from coblock.agents.solver.program import Program, Sparse
from coblock.protocols.arrays import Floats


@dataclass(frozen=True)
class Units:
    """The true step is `columns * d`, and each row of G is multiplied by `rows`."""

    columns: Floats
    rows: Floats


def scaled(matrix: Any, rows: Floats, columns: Floats) -> Any:
    """`diag(rows) @ matrix @ diag(columns)`, for an array or a `Sparse`."""
    if isinstance(matrix, np.ndarray):
        return rows[:, None] * matrix * columns
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return Sparse((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def row_maxima(matrix: Any) -> Floats:
    if isinstance(matrix, np.ndarray):
        dense: Floats = np.abs(matrix).max(axis=1, initial=0.0)
        return dense
    maxima, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    maxima[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return maxima


def curvature_units(curvature: Floats, G: Any) -> Floats:
    """Units that make each curvature 1. A variable without any takes after its neighbours in G."""
    known = curvature > 0
    units = np.where(known, 1 / np.sqrt(np.where(known, curvature, 1.0)), 0.0)
    transposed = G.T if isinstance(G, np.ndarray) else Sparse(G.T)
    for _ in range(20):
        if known.all():
            break
        rows = row_maxima(scaled(G, np.ones(G.shape[0]), units))
        weights = np.divide(1, rows, out=np.zeros(rows.size), where=rows > 0)
        largest = row_maxima(scaled(transposed, (~known).astype(float), weights))
        if not largest.any():
            break
        units[largest > 0] = 1 / largest[largest > 0]
        known = units > 0
    units[~known] = np.median(units[known]) if known.any() else 1.0
    return units


def balanced_units(program: Program) -> tuple[Floats, Floats]:
    """Units of the variables and factors of G's rows that bring the data close to 1.

    Least squares on the logarithms (Curtis and Reid), with one factor for each cone.
    """
    n, sizes = program.q.size, program.cones.sizes()
    costs = Sparse(np.array([program.q, np.sqrt(np.abs(program.P.diagonal()))]))
    parts: Any = [[program.G, Sparse(program.h[:, None])], [program.A, None], [costs, None]]
    data = sparse.block_array(parts, format="coo")
    cone = np.repeat(np.arange(sizes.size), sizes)
    group = np.concatenate([cone, sizes.size + np.arange(program.b.size + 2)])
    kept = data.data != 0
    row, column, logs = group[data.row[kept]], data.col[kept], np.log2(np.abs(data.data[kept]))
    groups = group[-1] + 1
    links = Sparse((np.ones(logs.size), (row, column)), shape=(groups, n + 1))
    row_logs, column_logs = np.bincount(row, logs, groups), np.bincount(column, logs, n + 1)
    row_counts, column_counts = (np.maximum(links.sum(axis=axis), 1) for axis in (1, 0))
    transposed, columns = Sparse(links.T), np.zeros(n + 1)
    for _ in range(40):
        rows = -(row_logs + links @ columns) / row_counts
        columns = -(column_logs + transposed @ rows) / column_counts
    return 2 ** np.round(columns[:n] - columns[n]), 2 ** np.round(rows[cone] + columns[n])
