"""Seeded, ill-conditioned problems whose verdict and optimum are known by construction.

Each is built in units where all its numbers are about 1, and then restated as a careless user
might write it. They may import coblock's public API, cvxpy and NumPy.
"""

import numpy as np

from benchmarks.ill_conditioned import markets, regressions
from benchmarks.ill_conditioned.case import Case

# In turn, by seed.
KINDS = (
    *[regressions.regression, markets.market, markets.market] * 2,
    markets.without_prices,
    markets.market,
    markets.infeasible,
    markets.unbounded,
)


def build(seed: int, jitter: int = 0) -> Case:
    """Each `jitter` gives the same problem, with other last bits in the unit of its costs."""
    rng = np.random.default_rng(seed)
    money = 10 ** rng.uniform(-6, 6) * (1 + jitter * np.finfo(float).eps)
    return KINDS[seed % len(KINDS)](rng, money)
