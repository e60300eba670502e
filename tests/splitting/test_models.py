"""Ordinary cvxpy models, split, against one central solve: value, variables and dual values."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import coblock
from coblock.agents.blocks.modelling.model import dense

MODELS = {}


def model(blocks):
    def keep(make):
        MODELS[make.__name__] = make, blocks
        return make

    return keep


@model(5)
def fleet(rng):
    x = cp.Variable((5, 6), nonneg=True)
    cost = cp.sum(x @ rng.uniform(1, 3, 6)) + 0.2 * cp.sum_squares(x) + 7
    own = [x <= 3, cp.sum(x, axis=1) == rng.uniform(4, 8, 5)]
    return cp.Minimize(cost), own, [cp.sum(x, axis=0) <= np.r_[5.5, 5.5, 5.5, 5.5, 6, np.inf]]


@model(4)
def untied_hours_in_columns(rng):
    x = cp.Variable((6, 4), bounds=[0, 2])
    shared = [cp.sum(x, axis=1) >= rng.uniform(3, 5, 6), cp.sum(x) >= 27]
    return cp.Minimize(cp.sum_squares(x - rng.uniform(0, 1, (6, 4)))), [], shared


@model(3)
def untied_hours_in_vectors(rng):
    plants = [cp.Variable(5, nonneg=True) for _ in range(3)]
    cost = sum(rng.uniform(1, 2) * cp.norm(p) ** 2 + rng.uniform(0, 2, 5) @ p for p in plants)
    return cp.Minimize(cost), [], [rng.uniform(2, 4, 5) == sum(plants)]


@model(6)
def water_filling(rng):
    x, noise = cp.Variable(6), cp.Parameter(6, value=rng.uniform(0.2, 1.5, 6))
    return cp.Maximize(cp.sum(cp.log(noise + x)) - 3), [x >= 0], [cp.sum(x) == 1]


@model(7)
def network_utility(rng):
    routes = (rng.random((4, 7)) < 0.4) | np.eye(4, 7, dtype=bool) | np.eye(4, 7, 3, dtype=bool)
    x = cp.Variable(7)
    utility = cp.sum(cp.sqrt(x[:3])) - cp.sum(cp.inv_pos(x[3:]))
    return cp.Maximize(utility), [], [sparse.csr_array(routes * 1.0) @ x <= rng.uniform(1, 2, 4)]


@model(4)
def consensus_lasso(rng):
    copies, z = cp.Variable((3, 4)), cp.Variable(4)
    data = [(rng.normal(size=(8, 4)), rng.normal(size=8)) for _ in range(3)]
    loss = sum(cp.sum_squares(A @ copies[i] - b) for i, (A, b) in enumerate(data))
    weight = cp.Parameter(nonneg=True, value=2.0)
    return cp.Minimize(loss + weight * cp.norm1(z)), [], [copies[i] == z for i in range(3)]


@model(3)
def logistic_chain(rng):
    w = [cp.Variable(3) for _ in range(3)]
    loss = sum(cp.sum(cp.logistic(rng.normal(size=(10, 3)) @ own)) for own in w)
    return cp.Minimize(loss + cp.sum(cp.huber(w[0]))), [], [w[0] == w[1], w[1] == w[2]]


@model(3)
def transport(rng):
    x = cp.Variable((3, 4))
    cost = cp.sum(cp.multiply(rng.random((3, 4)), x)) - 0.3 * cp.sum(cp.entr(x))
    return cp.Minimize(cost), [], [cp.sum(x, axis=1) <= [2, 1, 4], cp.sum(x, axis=0) == 1.2]


@model(3)
def portfolios(rng):
    w = cp.Variable((3, 4))
    gain = cp.sum(cp.multiply(rng.uniform(0.5, 1.5, (3, 4)), w))
    own = [cp.norm(w, 2, axis=1) <= [1, 1.2, 1.4]]
    return cp.Maximize(gain), own, [cp.abs(cp.sum(w, axis=0)) <= [1, 1.5, 2, 9]]


@model(3)
def energy_budget(rng):
    u = cp.Variable((3, 4))
    cost = cp.sum_squares(cp.cumsum(u, axis=1) - rng.normal(2, 1, (3, 4)))
    return cp.Minimize(cost), [], [cp.sum_squares(u) <= 3]


@model(4)
def peak_shaving(rng):
    x, peak = cp.Variable((3, 5), nonneg=True), cp.Variable()
    cost = 4 * peak + cp.sum_squares(x - rng.uniform(0, 3, (3, 5)))
    return cp.Minimize(cost), [cp.sum(x, axis=1) >= 8], [cp.sum(x, axis=0) <= peak]


@model(2)
def covariances(rng):
    S = [cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), symmetric=True)]
    near = [M + M.T for M in rng.normal(size=(2, 3, 3))]
    cost = sum(cp.sum_squares(s - M) for s, M in zip(S, near, strict=True))
    return cp.Minimize(cost), [S[1] >> 0], [cp.trace(S[0]) + cp.trace(S[1]) == 4]


@model(3)
def matrix_balance_with_a_bystander(rng):
    a, b, c, idle = cp.Variable((2, 3)), cp.Variable((2, 3)), cp.Variable(3), cp.Variable(2)
    cost = cp.norm(a - 5, "fro") + cp.sum_squares(b) + cp.norm(b - 1, "fro")
    cost += cp.quad_form(c, np.eye(3) + 1) + cp.sum_squares(idle - 2)
    total = a + 2 * b + cp.vstack([c, np.zeros(3)])
    return cp.Minimize(cost), [idle <= 1], [cp.NonNeg(rng.normal(size=(2, 3)) - total)]


@model(4)
def diagonal_and_bounded_variables(rng):
    D, y = cp.Variable((3, 3), diag=True), cp.Variable(bounds=[-1, cp.Parameter(value=0.1)])
    cost = cp.sum_squares(D - np.diag(rng.random(3))) + cp.square(y - 2)
    return cp.Minimize(cost), [], [cp.trace(D) + y == 1]


def stated(name):
    objective, own, shared = MODELS[name][0](np.random.default_rng(3))
    return cp.Problem(objective, own + shared), shared


def assert_as_central(name, problem):
    central, _ = stated(name)
    central.solve(cp.CLARABEL)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(central.value, rel=1e-5, abs=1e-5)
    for ours, theirs in zip(problem.variables(), central.variables(), strict=True):
        np.testing.assert_allclose(dense(ours.value), dense(theirs.value), atol=1e-3, strict=True)
    for ours, theirs in zip(problem.constraints, central.constraints, strict=True):
        assert np.shape(ours.dual_value) == ours.shape
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_solved_as_cvxpy_solves_it(name):
    problem, shared = stated(name)
    assert problem.solve(method="coblock", coupling=shared, tol=1e-6) == problem.value
    assert_as_central(name, problem)
    result = problem.solver_stats.extra_stats
    assert len(result.solutions) == MODELS[name][1]
    sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
    assert sense * result.objective == pytest.approx(problem.value, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"agents": 2},
        {"privacy": "masked"},
        {"method": "proximal-jacobian"},
        {"method": "back-substitution"},
    ],
    ids=str,
)
def test_the_blocks_go_wherever_blocks_go(options):
    problem, shared = stated("untied_hours_in_vectors")
    coblock.solve(*coblock.split(problem, shared), tol=1e-6, **options)
    assert_as_central("untied_hours_in_vectors", problem)
