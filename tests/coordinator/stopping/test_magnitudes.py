"""Problems in their owners' units, such as bits a second and hertz, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import AtMost, Block, Equals, ProxBlock
from problems import random_problems

WEIGHTS = np.array([1.0, 2, 3])
# Each cost, its slope, and the power of the weights that the optimal shares follow.
COSTS = {
    "log": (lambda x: -cp.log(x), lambda x: -1 / x, 1),
    "sqrt": (lambda x: -cp.sqrt(x), lambda x: -0.5 / x**0.5, 2),
    "delay": (cp.inv_pos, lambda x: -1 / x**2, 0.5),
    "cube": (lambda x: cp.power(x, 3), lambda x: 3 * x**2, -0.5),
}


def sharers(cost):
    xs = [cp.Variable() for _ in WEIGHTS]
    return {
        str(w): Block(w * cost(x), couples={"link": x}) for w, x in zip(WEIGHTS, xs, strict=True)
    }


@pytest.mark.parametrize("capacity", [1e6, 1e9])
@pytest.mark.parametrize("kind", COSTS)
def test_a_large_capacity_is_shared_by_weight(kind, capacity):
    cost, slope, power = COSTS[kind]
    result = coblock.solve(sharers(cost), {"link": Equals(capacity)})
    shares = capacity * WEIGHTS**power / (WEIGHTS**power).sum()
    assert result.status == "optimal"
    np.testing.assert_allclose(list(result.values["link"].values()), shares, rtol=2e-5)
    assert result.prices["link"] == pytest.approx(slope(shares[0]), rel=1e-4, abs=0)


def test_a_fixed_rho_that_hides_the_costs_is_not_optimal():
    blocks = sharers(COSTS["log"][0])
    result = coblock.solve(blocks, {"link": Equals(1e9)}, method="variable-splitting")
    assert result.status == "stalled"
    assert "smaller rho" in result.message


@pytest.mark.parametrize("coupling", [Equals(3), AtMost(3)])
def test_tiny_costs_still_decide(coupling):
    def buyer(worth):
        return ProxBlock(lambda v, rho: np.clip(v + worth / rho, 0, 2), {"goods": 1})

    result = coblock.solve({"keen": buyer(2e-18), "cool": buyer(1e-18)}, {"goods": coupling})
    assert result.status == "optimal"
    np.testing.assert_allclose(np.ravel(list(result.values["goods"].values())), [2, 1], atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "variable-splitting"])
def test_blocks_without_any_cost_are_optimal_once_feasible(method):
    x, y = cp.Variable(3), cp.Variable(3)
    blocks = {
        "box": Block(0, [x >= 0, x <= 1], {"sum": x}),
        "ball": Block(0, [cp.norm(y) <= 2], {"sum": y}),
    }
    result = coblock.solve(blocks, {"sum": Equals([2, 1.5, -1])}, method=method)
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value + y.value, [2, 1.5, -1], atol=1e-5)


def test_values_that_are_zero_but_for_rounding_are_optimal():
    rng = np.random.default_rng(0)
    blocks = {n: ProxBlock(lambda v, rho: 1e-17 * rng.normal(size=3), {"x": 3}) for n in "abc"}
    assert coblock.solve(blocks, {"x": Equals(0)}, max_rounds=20).status == "optimal"


@pytest.mark.parametrize("kind", ["sqrt", "delay", "cube"])
def test_one_block_follows_its_target_across_magnitudes(kind):
    cost, slope, _ = COSTS[kind]
    x = cp.Variable()
    block = Block(cost(x), couples={"c": x})
    for size, stiffness in [(5e5, 1e17), (2e6, 1e11), (5e5, 1e5), (1e11, 1), (3, 1), (1e9, 1)]:
        rho = np.array([stiffness * abs(slope(size)) / size])
        assert block.prox(size + slope(size) / rho, rho, 0.0) == pytest.approx(size, rel=1e-7)


@pytest.mark.parametrize(
    ("limit", "worth"), [([1.0], 1e9), ([1e-4], 1e13), ([1e-9], 1.0), ([1e6, 1.0], 1e3)]
)
def test_a_priced_limit_is_used_up(limit, worth):
    def buyer(worth):
        return ProxBlock(lambda v, rho: np.maximum(v + worth / rho, 0), {"goods": len(limit)})

    blocks = {str(w): buyer(w * worth) for w in WEIGHTS}
    result = coblock.solve(blocks, {"goods": AtMost(limit)})
    assert result.status == "optimal"
    np.testing.assert_allclose(blocks["3.0"].value, limit, rtol=1e-4)


def bowl(centre, weight):
    return ProxBlock(lambda v, rho: (weight * centre + rho * v) / (weight + rho), {"sum": 1})


@pytest.mark.parametrize("weight", [1e-15, 3e-15, 1e-18, 3e-21])
def test_a_start_that_is_nearly_right_is_not_taken_for_the_optimum(weight):
    blocks = {"a": bowl(1.001, weight), "b": bowl(0.999, weight)}
    assert coblock.solve(blocks, {"sum": Equals(2)}).status == "optimal"
    assert blocks["a"].value == pytest.approx(1.001, abs=2e-5)


@pytest.mark.parametrize("weight", [1e9, 1e20])
@pytest.mark.parametrize("size", [1.0, 1e9])
def test_steep_costs_are_not_taken_for_limits(size, weight):
    blocks = {"a": bowl(size, weight), "b": bowl(3 * size, 3 * weight)}
    assert coblock.solve(blocks, {"sum": Equals(2 * size)}).status == "optimal"
    assert blocks["a"].value == pytest.approx(-0.5 * size, rel=1e-5)
    plain = coblock.solve(blocks, {"sum": Equals(size)}, method="two-block", max_rounds=100)
    assert plain.status == "round-limit"


# In 607 the limits leave one block no room; in the others a coupling starts at mere rounding.
@pytest.mark.parametrize(("seed", "money"), [(607, 1e-12), (611, 1e9), (652, 1e9)])
def test_the_unit_of_money_changes_nothing(seed, money):
    problem = random_problems.solvable(seed)
    expected = problem.central()[1]
    problem.parts = {name: (money * cost, *rest) for name, (cost, *rest) in problem.parts.items()}
    result = problem.solve()
    assert result.status == "optimal"
    assert result.objective / money == pytest.approx(expected, rel=1e-4)
