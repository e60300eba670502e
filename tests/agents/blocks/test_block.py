"""A compiled `Block` against plain cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from coblock import Block, Equals, InputError, Rows, solve
from coblock.extend import BlockError


def models(rng):
    x, y, m = cp.Variable(6), cp.Variable(6, nonneg=True), cp.Variable((3, 3), PSD=True)
    a, box = rng.normal(size=(4, 6)), cp.Variable((2, 3), bounds=[-1, 2])
    return {
        "lp": (rng.normal(size=6) @ x, [cp.abs(x) <= 1, cp.sum(x) == 0.5], a @ x + 1),
        "qp": (cp.sum_squares(a @ y - 1) + cp.norm1(y), [y <= 2], y[:4]),
        "soc": (cp.norm(x - 1), [cp.norm(a @ x) <= 2], np.ones((3, 6)) @ x),
        "exp": (-cp.sum(cp.log(y)) + cp.sum(y), [], a @ y),
        "psd": (cp.trace(m), [m[0, 1] == 0.3], m[:2]),
        "matrix": (cp.sum(cp.huber(box)), [], box.T - 0.5),
    }


@pytest.mark.parametrize("kind", models(np.random.default_rng(0)))
def test_every_prox_equals_the_plain_route(kind):
    rng = np.random.default_rng(1)
    cost, constraints, coupled = models(rng)[kind]
    block, flat = Block(cost, constraints, {"c": coupled}), cp.vec(coupled, order="C")
    block.prepare({})
    for turn in range(9):
        if turn % 3 == 0:
            target, rho = rng.normal(size=coupled.size), 10 ** rng.uniform(-1, 2, coupled.size)
        target = target + 0.2 * rng.normal(size=coupled.size)
        plain = cp.Problem(cp.Minimize(cost + 0.5 * rho @ cp.square(flat - target)), constraints)
        plain.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        expected, expected_cost = flat.value.copy(), cost.value
        np.testing.assert_allclose(block.prox(target, rho, 0.0), expected, atol=2e-5)
        block.settle(True)
        np.testing.assert_allclose(flat.value, expected, atol=2e-5)
        assert block.objective() == pytest.approx(expected_cost, abs=1e-4)


@pytest.mark.parametrize("rho", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("far", [1.0, 1e7])
def test_a_closed_form_holds_at_extreme_scales(rho, far):
    x, slope, target = cp.Variable(3), np.array([1.0, -2, 0.5]), far * np.array([0.3, -0.2, 5])
    block = Block(slope @ x, [x >= -1, x <= 1], {"c": x})
    found = block.prox(target, np.full(3, rho), 0.0)
    np.testing.assert_allclose(found, np.clip(target - slope / rho, -1, 1), atol=1e-8)


def test_a_parameter_in_the_coupled_expression_is_read_again():
    x, gain = cp.Variable(), cp.Parameter(value=1.0)
    block = Block(cp.square(x), couples={"c": gain * gain * x})
    for gain.value in (1.0, 2.0):
        block.prepare({})
        assert block.prox(np.ones(1), np.ones(1), 0.0) == pytest.approx(1 / (1 + 2 / gain.value**4))


def test_its_own_infeasibility_is_told_without_its_data():
    x = cp.Variable(name="secret")
    with pytest.raises(BlockError) as caught:
        Block(x, [x >= 77, x <= 66], {"c": x}).prox(np.zeros(1), np.ones(1), 0.0)
    assert caught.value.kind == "infeasible"
    assert not any(word in str(caught.value) for word in ("secret", "77"))


X = cp.Variable(2, name="x")


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Block(cp.sum(cp.sqrt(X)), couples={"c": X}), "convex"),
        (lambda: Block(0, [cp.norm(X) >= 1], {"c": X}), "convex"),
        (lambda: Block(0, couples={"c": cp.Variable(integer=True, name="units")}), "units"),
        (lambda: Block(0, couples={"heat": cp.square(X)}), "heat"),
        (lambda: Block(np.array([1, np.nan]) @ X, couples={"c": X}), "NaN"),
        (lambda: Block(0, couples={"c": Rows([0, 1, 2], X)}), "'c'"),
        (lambda: Block(cp.sum(X)), "couples"),
        (lambda: Block(cp.Parameter(name="fuel") * X[0], couples={"c": X}), "fuel"),
    ],
)
def test_a_mistake_is_named(make, complaint):
    block = make()
    with pytest.raises(InputError, match=f"(?s)'plant'.*{complaint}"):
        solve({"plant": block}, {"c": Equals(1)})


def test_a_variable_from_a_closure_is_not_confused_with_one_made_in_the_agent():
    made_here = cp.Variable()

    def factory():
        made_there = cp.Variable()
        if made_there.id <= made_here.id:
            raise ValueError("their numbers can clash")
        return Block(cp.square(made_here) + cp.square(made_there - 3), couples={"c": made_here})

    result = solve({"a": factory}, {"c": Equals(2)}, agents=1)
    assert result.objective == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("kind", ["lp", "qp", "matrix"])
def test_a_block_that_has_solved_often_answers_as_a_fresh_one(kind):
    rng = np.random.default_rng(2)
    cost, constraints, coupled = models(rng)[kind]
    used, rho = Block(cost, constraints, {"c": coupled}), rng.uniform(0.5, 2, coupled.size)
    for turn, target in enumerate(3 * rng.normal(size=(60, coupled.size))):
        found = used.prox(target, rho, 0.0)
        if turn >= 50:
            fresh = Block(cost, constraints, {"c": coupled})
            np.testing.assert_allclose(found, fresh.prox(target, rho, 0.0), atol=1e-9)


def test_unrelated_targets_match_bounded_least_squares():
    rng, x = np.random.default_rng(3), cp.Variable(8)
    c, d = rng.normal(size=(12, 8)) / 3, rng.normal(size=12)
    block = Block(cp.sum_squares(c @ x - d) / 2, [x >= -0.5, x <= 0.5], {"c": x})
    for target in 2 * rng.normal(size=(60, 8)):
        stacked = np.vstack([c, np.eye(8)]), np.concatenate([d, target])
        expected = lsq_linear(*stacked, bounds=(-0.5, 0.5), method="bvls").x
        np.testing.assert_allclose(block.prox(target, np.ones(8), 0.0), expected, atol=1e-9)
