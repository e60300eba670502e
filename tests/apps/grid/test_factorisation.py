"""Each way of solving the network's equations, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from coblock.apps.grid.factorisation import Factorisation


@pytest.mark.parametrize("pivoting", [False, True])
@pytest.mark.parametrize("columns", [(), (0,), (1,), (5,), (60,)])
def test_vectors_and_columns(pivoting, columns):
    rng = np.random.default_rng(0)
    links = sp.random_array((500, 500), density=0.003, rng=rng) + sp.eye_array(500, k=1)
    system = -(links + links.T).toarray()
    np.fill_diagonal(system, 0.1 - system.sum(axis=1))
    if pivoting:  # as a branch with no reactance makes it
        system[np.arange(0, 500, 7), np.arange(0, 500, 7)] = -1e-12
    right = rng.normal(size=(500, *columns))
    solved = Factorisation(sp.csc_matrix(system)).solve(right)
    np.testing.assert_allclose(solved, np.linalg.solve(system, right), atol=1e-7)
