"""One model, fitted to data that lie at several sites."""

import cvxpy as cp
import numpy as np

from benchmarks.whole_models.signature import Coupled, Random


def trend_in_raw_years(rng: Random, sites: int, raw: bool) -> Coupled:
    common, copies = cp.Variable(2, name="common"), [cp.Variable(2) for _ in range(sites)]
    misses = []
    for copy in copies:
        since = rng.uniform(0, 10, 30)
        readings = 3 + 0.4 * since + rng.normal(0, 0.3) + rng.normal(0, 0.1, 30)
        misses.append(np.c_[np.ones(30), since + 2015 * raw] @ copy - readings)
    shared = [copy == common for copy in copies]
    return cp.Problem(cp.Minimize(sum(map(cp.sum_squares, misses))), shared), shared


def hinge_by_site(rng: Random, sites: int, raw: bool) -> Coupled:
    size = 2 * sites + 2
    common, truth = cp.Variable(size, name="common"), rng.normal(size=size)
    loss, shared = 0.02 * cp.norm1(common), []
    for _ in range(sites):
        features, copy = rng.normal(rng.normal(size=size), 1, (20 * sites, size)), cp.Variable(size)
        labels = np.sign(features @ truth + rng.normal(size=len(features)))
        loss += cp.mean(cp.pos(1 - cp.multiply(labels, features @ copy))) / sites
        shared.append(copy == common)
    return cp.Problem(cp.Minimize(loss), shared), shared
