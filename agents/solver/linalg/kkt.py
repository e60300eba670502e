"""A KKT system that is solved once, for a pattern that is not kept:

    [H        Gᵀ    ]
    [G   −compliance]

A row's *compliance* is how far it gives for a unit of its multiplier: 0 for an equation, and s / z
under a barrier. The system may be singular, so a regularised copy is factored and its answer
improved by iterative refinement (Higham, "Accuracy and Stability", chapter 12).
"""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from coblock.agents.solver.linalg.dense_kkt import dense_inverse, dense_matrix
from coblock.agents.solver.linalg.sparse_kkt import SparseKKT
from coblock.agents.solver.program import Sparse
from coblock.agents.solver.settings import KKT
from coblock.protocols.arrays import Floats

Matrix: TypeAlias = Any  # an array or a `Sparse`


def solve_kkt(
    H: Matrix, G: Matrix, compliance: Floats, regularisation: float, right: Floats
) -> Floats:
    """`right` is a vector, or has a column for each system. A breakdown gives NaN."""
    m, n = G.shape
    if not isinstance(H, np.ndarray) and H.nnz + 2 * G.nnz > KKT.full * (n + m) ** 2:
        H = H.toarray()
    if isinstance(H, np.ndarray):
        matrix: Matrix = dense_matrix(H, G if isinstance(G, np.ndarray) else G.toarray())
        inverse = dense_inverse(matrix.copy(), n, regularisation, compliance + regularisation)
    else:
        H = Sparse(H + sparse.diags_array(np.full(n, np.finfo(float).tiny)))  # for its pattern
        kkt = SparseKKT(H, G)
        kkt.update(H, G)
        pivots = regularisation < KKT.least_regularisation and n + m <= KKT.most_pivoted
        # Without pivoting, the shift must be larger.
        shift = regularisation if pivots else max(regularisation, KKT.least_regularisation) * 1e3
        found = (kkt.pivoted if pivots else kkt.inverse)(shift, compliance + shift)
        if found is None:
            return np.full(right.shape, np.nan)
        matrix, inverse = kkt.matrix, found
    corner = np.concatenate([np.zeros(n), compliance])
    x, last = inverse(right), np.inf
    for _ in range(2 * KKT.refinements):
        move = inverse(right - matrix @ x + (corner * x.T).T)
        size = np.abs(move).max()
        x += move
        if not KKT.least_regularisation * np.abs(x).max() < size < last / 2:
            break
        last = size
    return x
