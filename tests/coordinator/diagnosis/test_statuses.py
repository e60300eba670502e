"""A status is true: each way of not reaching an optimum is told apart from the others."""

import time

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import Agree, AtLeast, AtMost, Equals, ProxBlock
from problems.problem import Problem, assert_solved

CONVERGENT = ["auto", "two-block", "variable-splitting", "back-substitution", "proximal-jacobian"]


def two_units(coupling, scale=1.0):
    p = Problem({"power": coupling})
    for i in range(2):
        x = cp.Variable(3, nonneg=True)
        p.add(f"unit{i}", (1 + i) * cp.sum_squares(x / scale), [x <= 5 * scale], power=x)
    return p


@pytest.mark.parametrize("method", CONVERGENT)
@pytest.mark.parametrize("miss", [2.0, 1e-3])
def test_an_unmet_coupling_is_infeasible_with_its_rows_and_shortfall(method, miss):
    result = two_units(Equals([4, 10 + miss, 6])).solve(method=method)
    assert result.status == "infeasible"
    np.testing.assert_allclose(result.shortfall["power"], [0, miss, 0], rtol=1e-3)
    assert f"'power' is {miss:g} short in row 1" in result.message
    assert result.objective is None


@pytest.mark.parametrize("scale", [1e-4, 1, 1e6])
@pytest.mark.parametrize("miss", [1e-4, 100])
def test_infeasibility_is_found_in_any_units(scale, miss):
    result = two_units(AtLeast(scale * np.array([4, 10 + miss, 6])), scale).solve()
    assert result.status == "infeasible"
    assert result.shortfall["power"][1] == pytest.approx(miss * scale, rel=1e-2)


def test_an_exceeded_cap_is_said_to_be_over():
    result = two_units(AtMost([4, 4, -0.5])).solve()
    assert "0.5 over in row 2" in result.message


@pytest.mark.parametrize("gap", [3.0, 1e-3])
def test_discs_that_do_not_meet_cannot_agree(gap):
    p = Problem({"place": Agree()})
    for name, centre in (("left", [0, 0]), ("right", (2 + gap) * np.array([0.6, 0.8]))):
        x = cp.Variable(2)
        p.add(name, x[0] - x[1], [cp.norm(x - centre) <= 1], place=x)
    result = p.solve()
    assert result.status == "infeasible"
    assert np.linalg.norm(result.shortfall["place"]) == pytest.approx(gap, rel=1e-2)


@pytest.mark.parametrize("miss", [1.0, 1e-3])
def test_c_outside_the_range_of_unconstrained_blocks_is_infeasible(miss):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(6, 4))
    outside = np.linalg.svd(a)[0][:, -1]
    p = Problem({"fit": Equals(a @ np.ones(4) + miss * outside)})
    for i in range(2):
        x = cp.Variable(2)
        p.add(f"part{i}", cp.norm1(x), fit=a[:, 2 * i : 2 * i + 2] @ x)
    assert p.solve().status == "infeasible"


def test_couplings_that_only_conflict_together_are_both_named():
    p = Problem({"need": AtLeast(10), "cap": AtMost(4)})
    for i in range(3):
        x = cp.Variable(nonneg=True)
        p.add(f"unit{i}", (1 + i) * x, need=x, cap=(0.5 + i) * x)
    result = p.solve()
    assert result.status == "infeasible"
    assert set(result.shortfall) == {"need", "cap"}


def test_prox_blocks_are_found_infeasible_too():
    blocks = {n: ProxBlock(lambda v, rho: np.clip(v - 3 / rho, 0, 1), {"load": 2}) for n in "ab"}
    result = coblock.solve(blocks, {"load": Equals([1, 2.5])})
    assert result.status == "infeasible"
    np.testing.assert_allclose(result.shortfall["load"], [0, 0.5], atol=1e-6)


def test_a_block_that_is_infeasible_alone_is_named():
    p, x = two_units(Equals(1)), cp.Variable(3)
    p.add("muddled", cp.sum(x), [x >= 2, cp.sum(x) <= 1], power=x)
    result = p.solve()
    assert result.status == "infeasible"
    assert "'muddled'" in result.message


@pytest.mark.parametrize("rho", [None, 1e-6, 1e6])
@pytest.mark.parametrize("demand", [10.0, 10 - 1e-3])
def test_a_barely_feasible_problem_is_solved_from_any_start(rho, demand):
    p = two_units(Equals([0, demand, 6]))
    p.unique_prices = False
    expected = p.central()
    assert_solved(p, p.solve(rho=rho), expected)


@pytest.mark.parametrize("rho", [1e-6, 1e6])
def test_a_slow_run_ends_at_the_round_limit_and_is_not_called_anything_else(rho):
    p = two_units(Equals([4, 9.9, 6]))
    assert p.solve(method="variable-splitting", rho=rho, max_rounds=700).status == "round-limit"


def arbitrage(limit=None, gain=lambda y: y):
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    p = Problem({"trade": Equals(1)})
    p.add("seller", 0 * x, [x <= limit] if limit else [], trade=x)
    p.add("buyer", -gain(y), trade=-y)
    return p


@pytest.mark.parametrize("method", CONVERGENT)
def test_an_endless_gain_is_unbounded(method):
    result = arbitrage().solve(method=method)
    assert result.status == "unbounded"
    assert "'buyer'" in result.message
    assert "'trade'" in result.message


@pytest.mark.parametrize("gain", [cp.log, cp.sqrt])
def test_a_fading_but_endless_gain_is_unbounded(gain):
    assert arbitrage(gain=gain).solve(max_rounds=300).status == "unbounded"


@pytest.mark.parametrize("limit", [1e4, 1e9, 1e15])
def test_a_far_optimum_is_not_unbounded(limit):
    result = arbitrage(limit).solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(1 - limit, rel=1e-5)
    assert arbitrage(limit).solve(method="two-block", max_rounds=200).status == "round-limit"


@pytest.mark.parametrize("radius", [1e7, 1e9])
def test_a_budget_of_squares_in_raw_units_is_not_unbounded(radius):
    x = cp.Variable(3)
    budget = [cp.sum_squares(x) <= radius**2]
    problem = cp.Problem(cp.Maximize(np.array([1, 2, 2]) / radius @ x), budget)
    assert problem.solve(method="coblock", coupling=budget) == pytest.approx(3, rel=1e-5)


def test_a_block_that_is_unbounded_alone_is_named():
    p, x, free = two_units(Equals(1)), cp.Variable(3), cp.Variable()
    p.add("leaky", free, power=x)
    result = p.solve()
    assert result.status == "unbounded"
    assert "'leaky'" in result.message


def test_infeasible_outranks_an_endless_gain():
    p = arbitrage()
    units = two_units(Equals([4, 11, 6]))
    p.couplings |= units.couplings
    p.parts |= units.parts
    assert p.solve().status == "infeasible"


def test_noisy_blocks_stall():
    rng = np.random.default_rng(0)

    def noisy(v, rho):
        return rho * v / (rho + 1) + 1e-3 * rng.normal(size=v.size)

    blocks = {name: ProxBlock(noisy, {"load": 10}) for name in "ab"}
    for method in ("auto", "variable-splitting"):
        result = coblock.solve(blocks, {"load": Equals(1)}, method=method)
        assert result.status == "stalled"
        assert "tol" in result.message


def test_the_time_limit_keeps_the_last_iterate():
    def slow(v, rho):
        time.sleep(0.01)
        return rho * v / (rho + 1)

    blocks = {name: ProxBlock(slow, {"load": 1}) for name in "ab"}
    result = coblock.solve(blocks, {"load": Equals(1)}, method="two-block", rho=1e5, time_limit=1)
    assert result.status == "time-limit"
    np.testing.assert_allclose(blocks["a"].value, result.values["load"]["a"])


@pytest.mark.parametrize("method", ["variable-splitting", "two-block", "proximal-jacobian"])
@pytest.mark.parametrize("rho", [1e-9, 1e9])
def test_a_crawl_under_an_absurd_rho_is_not_mistaken_for_convergence(method, rho):
    result = two_units(Equals([4, 9, 6])).solve(method=method, rho=rho, max_rounds=100)
    assert result.status == "round-limit"
