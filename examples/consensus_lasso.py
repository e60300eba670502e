"""Four sites fit one sparse model. Each makes, and keeps, its data in an agent process."""

from functools import partial

import cvxpy as cp
import numpy as np

import coblock

TRUTH = np.array([3.0, 0, 0, -2, 0, 0, 0, 1.5, 0, 0])


def site(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(40, TRUTH.size))
    targets = features @ TRUTH + 0.1 * rng.normal(size=40)
    weights = cp.Variable(TRUTH.size)
    return coblock.Block(cp.sum_squares(features @ weights - targets), couples={"model": weights})


def penalty(strength):
    def shrink(v, rho):
        return np.sign(v) * np.maximum(np.abs(v) - strength / rho, 0)

    return coblock.ProxBlock(
        shrink, {"model": TRUTH.size}, cost=lambda w: strength * np.abs(w).sum()
    )


blocks = {f"site {seed}": partial(site, seed) for seed in range(4)} | {
    "penalty": partial(penalty, 8)
}
result = coblock.solve(blocks, {"model": coblock.Agree()}, agents=2)
print(result)
print("fitted", result.values["model"]["penalty"].round(2) + 0.0)
print("true  ", TRUTH)
