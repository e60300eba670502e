"""Fitting, on the Wisconsin diagnostic breast cancer data that scikit-learn carries."""

import cvxpy as cp
import numpy as np

from benchmarks.real_problems.problem import Part, Problem, Random
from coblock import Agree
from coblock.protocols.arrays import Floats


def federated(rng: Random, sites: int = 10, standardised: bool = True) -> Problem:
    """Logistic regression with an l1 penalty. The raw features range from 0.001 to 4,000."""
    features, labels = _patients()
    if standardised:
        features = (features - features.mean(axis=0)) / features.std(axis=0)
    signed = labels[:, None] * np.column_stack([features, np.ones(labels.size)])
    parts = {}
    for site, patients in enumerate(np.array_split(rng.permutation(signed), sites)):
        weights = cp.Variable(signed.shape[1])
        loss = cp.sum(cp.logistic(-patients @ weights))
        parts[f"site{site}"] = Part(loss, [], {"weights": weights})
    weights = cp.Variable(signed.shape[1])
    parts["penalty"] = Part(cp.norm1(weights[:-1]), [], {"weights": weights})
    return Problem(parts, {"weights": Agree()})


def graphical_lasso(rng: Random, features: int = 30) -> Problem:
    """A sparse inverse of the features' correlation matrix."""
    correlation = np.corrcoef(_patients()[0][:, :features], rowvar=False)
    fitted, thinned = cp.Variable(correlation.shape, symmetric=True), cp.Variable(correlation.shape)
    misfit = cp.trace(correlation @ fitted) - cp.log_det(fitted)
    parts = {
        "likelihood": Part(misfit, [], {"precision": fitted}),
        "penalty": Part(0.1 * cp.sum(cp.abs(thinned)), [], {"precision": thinned}),
    }
    return Problem(parts, {"precision": Agree()})


def _patients() -> tuple[Floats, Floats]:
    """Thirty features, and labels of ±1."""
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    return data.data, np.where(data.target, 1.0, -1.0)
