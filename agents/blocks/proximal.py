"""The matrix P of a cvxpy block's proximal term."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import svds

from coblock.agents.solver.program import Sparse
from coblock.protocols.errors import InputError

_DENSE_LIMIT = 1000


def own_matrix(given: Any, variables: list[Any]) -> Sparse:
    """The user's `proximal` as one matrix over all the variables."""
    if not isinstance(given, Mapping):
        return _checked("The proximal matrix", given, sum(v.size for v in variables))
    parts = {variable.id: Sparse((variable.size,) * 2) for variable in variables}
    for variable, matrix in given.items():
        if getattr(variable, "id", None) not in parts:
            raise InputError(f"`proximal` has the key {variable}, not a variable of this block.")
        place = f"The proximal matrix of {variable.name()!r}"
        parts[variable.id] = _checked(place, matrix, variable.size)
    return Sparse(sparse.block_diag(list(parts.values())))


def _checked(place: str, given: Any, size: int) -> Sparse:
    try:
        values: Any = given if sparse.issparse(given) else np.array(given, dtype=float, ndmin=2)
        matrix: Sparse = Sparse(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{place} must be a matrix of numbers.") from None
    if matrix.shape != (size, size):
        raise InputError(f"{place} must have shape {(size, size)}, not {np.shape(given)}.")
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{place} holds NaN or infinity.")
    noise = 1e-10 * abs(matrix).max()
    if abs(matrix - matrix.T).max() > noise or _lowest_eigenvalue(matrix) < -noise:
        raise InputError(f"{place} must be symmetric and positive semidefinite.")
    return Sparse((matrix + matrix.T) / 2)


def _lowest_eigenvalue(matrix: Sparse) -> float:
    """Or a bound on it that is not negative. A part too large to examine is taken on trust."""
    diagonal = matrix.diagonal()
    doubtful = 2 * diagonal < abs(matrix).sum(axis=1)
    labels = connected_components(matrix, directed=False)[1]
    lowest = float(diagonal.min())
    for label in np.unique(labels[doubtful]):
        part = np.flatnonzero(labels == label)
        if part.size <= 2 * _DENSE_LIMIT:
            lowest = min(lowest, np.linalg.eigvalsh(matrix[part][:, part].toarray())[0])
    return lowest


def squared_norm(A: Sparse, X: Sparse) -> float:
    """‖A‖² as a map of the user's variables `X y`. The columns of X are orthogonal."""
    lengths = np.sqrt(X.power(2).sum(axis=0))
    scaled = A @ sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0))
    if not scaled.nnz:
        return 0.0
    if min(scaled.shape) <= _DENSE_LIMIT:
        gram = scaled @ scaled.T if scaled.shape[0] < scaled.shape[1] else scaled.T @ scaled
        return float(np.linalg.eigvalsh(gram.toarray())[-1])
    start = np.random.default_rng(0).standard_normal(min(scaled.shape))
    return float(svds(scaled, 1, tol=1e-2, v0=start, return_singular_vectors=False)[0] ** 2)
