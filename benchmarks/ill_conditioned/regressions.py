"""Sites fit one linear model, on features that are correlated, offset and in mixed units."""

import cvxpy as cp
import numpy as np

from benchmarks.ill_conditioned.case import Case
from coblock import Agree, Block, ProxBlock


def regression(rng: np.random.Generator, money: float) -> Case:
    """The residuals are made orthogonal to the features, so the least sum of squares is theirs."""
    sites, size = int(rng.integers(2, 7)), int(rng.integers(2, 7))
    # With fewer rows than features, each site's cost has flat directions.
    rows = int(rng.choice([max(size - 1, 2 * size // sites + 1), 20, 40]))
    plain = rng.normal(size=(sites, rows, size)) + rng.normal(size=(sites, 1, size)) / 2
    plain[..., 0] = 1
    whole = plain.reshape(-1, size)
    noise = (rng.normal(size=(sites, rows)) + rng.normal(size=(sites, 1))).ravel()
    noise -= whole @ np.linalg.lstsq(whole, noise)[0]
    noise *= 10 ** rng.uniform(-2, 0) / np.sqrt(np.mean(noise**2))
    targets = (whole @ rng.normal(size=size) + noise).reshape(sites, rows)
    mixing = _mixing(rng, size)

    copies = [cp.Variable(size) for _ in range(sites)]
    blocks: dict[str, Block | ProxBlock] = {
        f"site{i}": Block(money * cp.sum_squares(plain[i] @ mixing @ w - targets[i]), [], {"w": w})
        for i, w in enumerate(copies)
    }
    if rng.random() < 0.5:
        blocks["model"] = ProxBlock(lambda v, rho: v, {"w": size})

    def errors() -> tuple[float, float]:
        fitted = np.array([mixing @ w.value for w in copies])
        cost = ((np.einsum("srf,sf->sr", plain, fitted) - targets) ** 2).sum()
        return abs(cost / (noise @ noise) - 1), float(np.ptp(fitted, axis=0).max())

    return Case("regression", "optimal", blocks, {"w": Agree()}, errors)


def _mixing(rng: np.random.Generator, size: int) -> np.ndarray:
    """From plain features to the user's. The first feature stays the constant."""
    mixing = np.eye(size)
    if size > 2 and rng.random() < 0.5:
        mixing[1, 2], mixing[2, 2] = 1.0, 10 ** rng.uniform(-3, 0)
    mixing[0, 1:] = 10 ** rng.uniform(0, 4, size - 1) * (rng.random(size - 1) < 0.6)
    mixing[:, 1:] *= 10 ** rng.uniform(-3, 3, size - 1)
    return mixing
