"""The parts of `auto` by themselves: the acceleration, the fit of a metric and the choice of ρ."""

import numpy as np
import pytest

import coblock
from coblock import Agree, ProxBlock
from coblock.extend import Anderson
from coblock.protocols.entrywise.metric import METRIC, fitted_roots


def test_acceleration_solves_a_linear_iteration_in_about_as_many_steps_as_it_has_dimensions():
    rates, x = np.array([1e-3, 0.1, 0.5, 1.0]), np.zeros(4)
    anderson = Anderson(np.ones(4))
    for _ in range(12):
        x = anderson.advance(x, rates * (7 - x))
    np.testing.assert_allclose(x, 7, rtol=1e-6)


def test_a_drift_is_crossed_in_few_steps():
    x, anderson = np.zeros(1), Anderson(np.ones(1))
    for _ in range(80):
        x = anderson.advance(x, np.clip(1e5 - x, -1, 1))
    assert x == pytest.approx(1e5)


def fit(hessian):
    size = len(hessian)
    jacobian = np.linalg.inv(np.eye(size) + hessian)
    starts, jacobians = np.array([np.eye(size)] * 2), np.array([jacobian, np.nan * jacobian])
    roots, inverses, found = fitted_roots(
        starts, jacobians, np.zeros((2, size)), np.ones((2, size))
    )
    assert found.tolist() == [True, False]
    np.testing.assert_allclose(roots[0] @ inverses[0], np.eye(size), atol=1e-9)
    return roots[0].T @ roots[0]


def test_the_metric_fitted_to_a_quadratic_is_its_hessian_as_far_as_one_fit_may_go():
    hessian = np.array([[20.0, 4.0], [4.0, 1.0]])
    np.testing.assert_allclose(fit(hessian), hessian, rtol=1e-9)
    extremes = np.diag(fit(np.diag([0.0, 1e12])))
    assert extremes == pytest.approx([1 / METRIC.largest_change, METRIC.largest_change], rel=2e-3)


@pytest.mark.parametrize("curvature", [1e-8, 1.0, 1e8])
def test_rho_finds_the_blocks_curvature(curvature):
    rng = np.random.default_rng(0)

    def prox(v, rho, stiffness, centre):
        return (stiffness * centre + rho * v) / (stiffness + rho)

    def block():
        own = {"stiffness": curvature * rng.lognormal(size=50), "centre": rng.normal(size=50)}
        return ProxBlock(prox, {"x": 50}, parameters=own)

    result = coblock.solve({n: block() for n in "abc"}, {"x": Agree()}, max_rounds=20)
    assert 0.1 < np.median(result._resumption.weights) / curvature < 10
