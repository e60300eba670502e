"""A prox is right to a share of its pull, wherever the origin is and whatever the units are."""

import cvxpy as cp
import numpy as np
import pytest

from coblock import Block

N = 6


def model(kind, x):
    rng = np.random.default_rng(0)
    a, c, w = rng.normal(size=(4, N)), rng.normal(size=N), rng.uniform(0.5, 2, N)
    rows, spill = rng.normal(size=(25, N)), cp.Variable(3, nonneg=True)
    limits = [x >= 0, x <= 2, a[:3] @ x - spill <= 0.1, cp.sum(x) == 2, 2 * cp.sum(x) == 4]
    return {
        "box": lambda: (c @ x, [x >= -1, x <= 1, cp.sum(x) == 0.5], x),
        "degenerate": lambda: (c @ x + 50 * cp.sum(spill), limits, a @ x),
        "no cost": lambda: (0, [x >= -9, x <= 9, x[0] == x[1]], x),
        "lasso": lambda: (cp.sum_squares(a @ x - 1) + cp.norm1(x), [x <= 2], x[:4]),
        "log": lambda: (-cp.log(w @ x), [x >= 0, cp.sum(x) <= 1], x),
        "logistic": lambda: (cp.sum(cp.logistic(rows @ x)), [], x),
        "entropy": lambda: (-cp.sum(cp.entr(x)), [cp.sum(x) == 1], x),
        "impact": lambda: (cp.norm1(x) / 2 + w @ cp.power(cp.abs(x), 1.5), [], x),
        "norm": lambda: (2 * cp.norm(x - c), [], x),
        "cone": lambda: (c @ x, [cp.norm(a @ x) <= 2, x >= -1, x <= 3], x),
        "log limit": lambda: (w @ x, [cp.sum(cp.log(x)) >= 0], x),
    }[kind]()


KINDS = ["box", "degenerate", "no cost", "lasso", "log", "logistic", "entropy", "impact"]
KINDS += ["norm", "cone", "log limit"]


def questions(size):
    """Targets that settle, under a ρ that changes, with probes at a far other ρ in between."""
    rng, probes = np.random.default_rng(1), {6: 1e6, 9: 1e-6, 12: 1e3}
    target = rng.normal(size=size)
    for turn in range(15):
        if turn % 5 == 0:
            rho = 10 ** rng.uniform(-1, 1, size)
        target = target + 0.5**turn * rng.normal(size=size)
        yield target, rho * probes.get(turn, 1)


def answers(kind, origin=0.0, spread=1.0, constant=0.0, money=1.0, unit=1.0):
    cost, constraints, coupled = model(kind, (cp.Variable(N) - origin) / spread)
    block = Block(money * cost, constraints, {"c": unit * coupled + constant})
    for target, rho in questions(coupled.size):
        entries = block.prox(unit * target + constant, money * rho / unit**2, 1e-7)
        block.settle(True)
        yield (entries - constant) / unit, block.objective() / money


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("kind", KINDS)
def test_origins_and_units_change_nothing(kind):
    cost, constraints, coupled = model(kind, cp.Variable(N))
    asked, expected = list(questions(coupled.size)), list(answers(kind))
    for turn in (0, 7, 14):
        target, rho = asked[turn]
        plain = cp.Problem(cp.Minimize(cost + rho @ cp.square(coupled - target) / 2), constraints)
        plain.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-11)
        np.testing.assert_allclose(expected[turn][0], coupled.value, atol=2e-5)

    changes = [{"origin": 5e6, "spread": 10}, {"origin": 1.8e9, "spread": 600}, {"constant": 1e6}]
    changes += [{"money": 1e9, "unit": 1e-6}, {"money": 1e-9, "unit": 1e6}]
    for change in changes:
        farthest = change.get("origin", 0) / change.get("spread", 1) + change.get("constant", 0)
        found = answers(kind, **change)
        for (target, rho), (right, value), (entries, own) in zip(
            asked, expected, found, strict=True
        ):
            error, pull = (np.sqrt(rho @ (right - other) ** 2) for other in (entries, target))
            assert error <= 2e-7 * pull + 1e-13 * (1 + farthest) * np.sqrt(rho.sum()), change
            assert own == pytest.approx(value, rel=1e-5, abs=1e-5), change


@pytest.mark.parametrize("origin", [0.0, 1.8e9])
def test_a_distance_has_its_closed_form_at_the_tip_and_off_it(origin):
    x, rng = cp.Variable(2), np.random.default_rng(2)
    block = Block(300 * cp.norm(x - origin), couples={"c": x})
    for away in 300 * rng.normal(size=(12, 2)):
        shrunk = away * max(1 - 300 / np.linalg.norm(away), 0)
        found = block.prox(origin + away, np.ones(2), 0.0) - origin
        np.testing.assert_allclose(found, shrunk, atol=3e-5 + 1e-13 * origin)


def test_a_target_that_is_reached_at_no_cost_is_met_to_rounding():
    x, rng = cp.Variable(5), np.random.default_rng(3)
    block = Block(cp.sum(cp.pos(x - 2e6)), [x >= 0, x[0] <= x[1] + 50], {"c": x})
    for target in 1e6 + rng.normal(size=(5, 5)):
        np.testing.assert_allclose(block.prox(target, np.ones(5), 0.0), target, rtol=1e-14)


@pytest.mark.parametrize("limit", [1e-9, 1e9])
def test_a_variable_that_no_coupling_reaches_is_optimised_in_its_own_units(limit):
    x, y = cp.Variable(), cp.Variable(2)
    block = Block(cp.square(x) - y @ [1, 2] / limit, [y >= 0, cp.sum(y) <= limit], {"c": x})
    assert block.prox(np.array([3.0]), np.ones(1), 1e-5) == pytest.approx(1)
    block.settle(True)
    assert block.objective() == pytest.approx(1 - 2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_full_metric_equals_the_plain_route(kind):
    rng, (cost, constraints, coupled) = np.random.default_rng(4), model(kind, cp.Variable(N))
    block, size = Block(cost, constraints, {"c": coupled + 3}), coupled.size
    for _ in range(2):
        root, target = np.eye(size) + rng.normal(size=(size, size)) / 4, rng.normal(size=size)
        found = block.prox_in_metric(target + 3, root, 0.0)
        penalty = cp.sum_squares(root @ (coupled - target)) / 2
        cp.Problem(cp.Minimize(cost + penalty), constraints).solve("SCS", eps=1e-9)
        np.testing.assert_allclose(found - 3, coupled.value, atol=1e-5)


@pytest.mark.parametrize("n", [8, 150])
def test_a_metric_of_condition_1e10_is_solved_to_its_pull(n):
    rng, x, slack = np.random.default_rng(5), cp.Variable(n), cp.Variable(n, nonneg=True)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    root = np.logspace(-2.5, 2.5, n)[:, None] * basis
    # The answer is chosen, and the cost made to fit: its slope is the pull less the bounds' push.
    right, pull = np.maximum(rng.normal(size=n), 0), rng.normal(size=n)
    slope = root.T @ pull + (right == 0) * rng.uniform(0.1, 1, n)
    block = Block(slope @ slack, [x == slack], {"c": x})
    found = block.prox_in_metric(right + np.linalg.solve(root, pull), root, 0.0)
    assert np.linalg.norm(root @ (found - right)) <= 1e-7 * np.linalg.norm(pull)


@pytest.mark.parametrize("kind", ["box", "degenerate", "lasso", "log", "logistic", "norm"])
def test_the_jacobian_is_that_of_finite_differences(kind):
    rng, (cost, constraints, coupled) = np.random.default_rng(6), model(kind, cp.Variable(N))
    block, size = Block(cost, constraints, {"c": coupled}), coupled.size
    root, target = np.eye(size) + rng.normal(size=(size, size)) / 4, rng.normal(size=size)

    def whitened(point):
        return root @ block.prox_in_metric(point, root, 0.0)

    moved = np.array([whitened(target + 1e-4 * move) for move in np.linalg.inv(root).T])
    differences, last = (moved - whitened(target)) / 1e-4, block.last_answer()
    found = block.prox_jacobian(target, root, 1e-7)
    # Clarabel's iterates are not on the central path, so a cone's curvature is only rough.
    np.testing.assert_allclose(found, differences, atol=0.2 if kind == "norm" else 2e-3)
    assert block.last_answer() is last


@pytest.mark.parametrize("n", [3, 200])
def test_a_barrier_rounds_the_corner_of_a_bound(n):
    x, target, mu = cp.Variable(n), np.linspace(-2, 2, n), 0.25
    block = Block(0, [x >= 0, x[0] <= 0], {"c": x})  # the first has no interior
    block.prox(target, np.ones(n), 0.0)
    slopes = (1 + target / np.sqrt(target**2 + 4 * mu)) / 2  # of (t + √(t² + 4μ)) / 2
    found = block.prox_jacobian(target, np.eye(n), mu)
    np.testing.assert_allclose(found, np.diag(slopes * (np.arange(n) > 0)), atol=0.02)
