"""The dense simplex method, against HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog

from coblock.apps.scopf.lp.simplex import Rows, Segments, Simplex


@pytest.mark.parametrize("seed", range(10))
def test_the_simplex_method_against_highs(seed):
    rng = np.random.default_rng(seed)
    matrix, offset, cost = rng.normal(size=(12, 20)), 3 * rng.normal(size=12), rng.normal(size=20)
    soft, ones = np.arange(12) >= 3, np.ones(12)
    rows = Rows(matrix, offset, -ones, ones, soft)
    first, later = (Rows(*(own[part] for own in rows)) for part in (slice(7), slice(7, None)))
    simplex = Simplex(Segments(np.arange(20), -np.ones(20), np.ones(20), cost), first)
    simplex.solve()
    simplex.add_rows(later)
    x = simplex.solve()
    excess = np.maximum(np.abs(matrix @ x + offset) - 1, 0)
    peer = linprog(
        np.append(cost, ones),
        np.block([[matrix, -np.eye(12)], [-matrix, -np.eye(12)]]),
        np.append(1 - offset, 1 + offset),
        bounds=[(-1, 1)] * 20 + [(0, None if own else 0) for own in soft],
    )
    assert excess[~soft].max() < 1e-7
    assert cost @ x + excess.sum() == pytest.approx(peer.fun, abs=1e-6)
