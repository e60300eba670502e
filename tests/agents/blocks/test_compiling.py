"""Smooth terms, parameters, named solvers and earlier answers, against plain cvxpy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

import coblock
from coblock import Block, Equals, InputError, ProxBlock
from coblock.agents.blocks.modelling import named_solver
from coblock.agents.solver.prox import Solver

W = np.array([[1.0, 2, 3], [0.5, 0.2, 4]])
TARGET, RHO = np.array([-1.0, 0.3, 2, 0.1, -0.4, 1]), np.array([1.0, 2, 0.5, 3, 1, 1])


def assert_as_cvxpy(block, cost, constraints, coupled):
    penalty = RHO @ cp.square(cp.vec(coupled, order="C") - TARGET) / 2
    plain = cp.Problem(cp.Minimize(cost + penalty), constraints)
    plain.solve("SCS", eps=1e-9, ignore_dpp=True)
    expected, value = coupled.value.ravel(), plain.value - penalty.value
    block.prepare({})
    np.testing.assert_allclose(block.prox(TARGET, RHO, 0.0), expected, atol=1e-5)
    block.settle(True)
    assert block.objective() == pytest.approx(value, abs=1e-4)


COSTS = {
    "weights by entry": lambda X: -cp.sum(cp.multiply(W, cp.log(X))),
    "transposed": lambda X: cp.trace(W @ cp.exp(X).T) / 3 + 7,
    "one entry, of all with a domain": lambda X: -cp.log(X + 2)[0, 1] + 5 * X[0, 0],
    "log1p": lambda X: -cp.sum(cp.log1p(X), axis=0) @ W[0],
    "cumulative": lambda X: cp.sum(cp.cumsum(cp.exp(X), axis=1)),
    "broadcast": lambda X: cp.sum(cp.logistic(X[0, 0]) + W) + cp.sum(cp.inv_pos(X)),
    "concave inside": lambda X: -cp.sqrt(cp.min(X)) - cp.sum(cp.log(cp.minimum(X, 1))),
    "convex inside": lambda X: cp.exp(cp.max(X)) + cp.sum(cp.power(cp.pos(X - 0.1), 3)),
    "odd power, so not negative": lambda X: cp.sum(cp.power(X, 3)),
    "even power, of either sign": lambda X: cp.sum(cp.power(X, 4)),
    "sixth power, not negative": lambda X: cp.sum(cp.power(X, 6)),
    "power under 2": lambda X: cp.sum(cp.power(X, 1.2)) + cp.sum(cp.power(cp.abs(X - 1), 1.7)),
    "twice": lambda X: cp.sum(term := cp.exp(X)) + term[0, 0] + cp.sum(cp.huber(X)),
    "beside a cone": lambda X: cp.sum(cp.exp(X)) + cp.norm(X, "fro"),
    "nested": lambda X: cp.sum(cp.exp(cp.square(X))) - cp.sum(cp.entr(X + 1)),
    "beside a semidefinite variable": lambda X: cp.sum(
        cp.exp(X[:, :2] + cp.Variable((2, 2), PSD=True)[0, 0])
    ),
}


@pytest.mark.filterwarnings("ignore:Power atom")
@pytest.mark.parametrize("kind", COSTS)
def test_smooth_terms_mean_what_they_do_in_cvxpy(kind):
    X = cp.Variable((2, 3))
    cost, constraints = COSTS[kind](X), [cp.sum(X) <= 2]
    assert_as_cvxpy(Block(cost, constraints, {"c": X}), cost, constraints, X)


USES = {
    "price and limit": lambda X, p: (
        cp.sum(cp.multiply(p, X)) + p[0, 0],
        [cp.NonNeg(X + p)],
        X - p,
    ),
    "weight of a smooth term": lambda X, p: (-cp.sum(cp.multiply(p, cp.log(X + p))), [], X),
    "inside a smooth term": lambda X, p: (cp.sum(cp.exp(cp.multiply(p, X))), [], X),
    "curvature": lambda X, p: (cp.sum(cp.multiply(p, cp.square(X))), [], X),
    "matrix": lambda X, p: (0, [cp.sum(cp.multiply(p, X)) == 1], cp.multiply(p, X)),
    "radius": lambda X, p: (cp.sum(X), [cp.norm(X - p, "fro") <= p[0, 0]], X),
    "not DPP": lambda X, p: (cp.sum(cp.multiply(cp.multiply(p, p), X)), [], X),
}


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("use", USES)
def test_a_changed_parameter_is_used_without_compiling_again(use, solver, monkeypatch):
    p, compiled, apply = cp.Parameter((2, 3), nonneg=True, value=W), [], Dcp2Cone.apply
    cost, constraints, coupled = USES[use](cp.Variable((2, 3)), p)
    block = Block(cost, constraints, {"c": coupled}, solver=solver)
    assert_as_cvxpy(block, cost, constraints, coupled)
    monkeypatch.setattr(Dcp2Cone, "apply", lambda *given: compiled.append(1) or apply(*given))
    for p.value in (W[::-1], W / 3):
        assert_as_cvxpy(block, cost, constraints, coupled)
    # Two are the reference's. With its log in place, the weighted term is not DPP either.
    dpp = use != "not DPP" and not (solver and use == "weight of a smooth term")
    assert len(compiled) == (2 if dpp else 4)


def test_a_limit_may_come_and_go_with_a_parameter():
    x, limit = cp.Variable(2), cp.Parameter(2, name="limit")
    block = Block(0, [x <= limit], {"c": x})
    for value in ([1, np.inf], [np.inf, 2], [0, 0], [np.inf, np.inf]):
        block.prepare({"limit": np.array(value, float)})
        found = block.prox(np.full(2, 5.0), np.ones(2), 0.0)
        np.testing.assert_allclose(found, np.minimum(value, 5), atol=1e-12)


def test_a_symmetric_parameter_is_read_again():
    X, S = cp.Variable((2, 2)), cp.Parameter((2, 2), symmetric=True)
    block = Block(cp.trace(S @ X), couples={"c": X})
    for S.value in (np.array([[1.0, 2], [2, 3]]), np.array([[0.0, -1], [-1, 5]])):
        block.prepare({})
        np.testing.assert_allclose(
            block.prox(np.zeros(4), np.ones(4), 0.0), -S.value.ravel(), atol=1e-12
        )


@pytest.mark.parametrize("method", ["auto", "proximal-jacobian"])
@pytest.mark.parametrize("solver", ["SCS", "osqp", cp.CLARABEL, "HIGHS"])
def test_a_named_solver_is_the_one_used(solver, method, monkeypatch):
    used, call = set(), cp.reductions.solvers.solving_chain.SolvingChain.solve_via_data
    monkeypatch.setattr(
        "cvxpy.reductions.solvers.solving_chain.SolvingChain.solve_via_data",
        lambda chain, *given: used.add(chain.solver.name()) or call(chain, *given),
    )
    x, y = cp.Variable(2), cp.Variable(2)
    blocks = {
        "named": Block(cp.sum_squares(x), [x <= 1], {"c": x}, solver=solver),
        "built in": Block(cp.sum_squares(y), couples={"c": y}),
    }
    result = coblock.solve(blocks, {"c": Equals([1, 4])}, method=method)
    assert (result.status, used) == ("optimal", {solver.upper()})
    assert result.objective == pytest.approx(0.5 + 1 + 9, rel=1e-4)


@pytest.mark.parametrize(
    ("solver", "complaint"),
    [("SCZ", "'SCZ' is not installed.*CLARABEL"), (3, "a name"), ("OSQP", "OSQP cannot take")],
)
def test_an_unusable_solver_is_named(solver, complaint):
    x = cp.Variable(2)
    with pytest.raises(InputError, match=f"'plant'.*{complaint}"):
        coblock.solve({"plant": Block(cp.norm(x), [], {"c": x}, solver=solver)}, {"c": Equals(1)})


@pytest.mark.parametrize("kind", ["built in", "named", "function", "batched"])
def test_a_restored_answer_outlasts_later_solves(kind):
    x, one = cp.Variable(name="x"), np.ones(1)
    if kind in ("built in", "named"):
        block = Block(cp.square(x) / 2, [], {"c": x}, solver="SCS" if kind == "named" else None)
    else:
        block = ProxBlock(
            lambda v, rho: v / 2, {"c": 1}, cost=lambda y: y @ y / 2, batched=kind == "batched"
        )
    block.prox(4 * one, one, 0.0)
    earlier = block.last_answer()
    block.prox(6 * one, one, 0.0)
    block.restore(earlier)
    block.prox(8 * one, one, 0.0)
    assert block.settle(True)["x"] == pytest.approx(2)
    assert block.objective() == pytest.approx(2)
    assert block.settle(True)["x"] == pytest.approx(4)


def test_rounding_counts_the_terms_that_cancel():
    x = cp.Variable(2)
    block = Block(0, [x == 1e9], {"c": x[0] - x[1] + 5})
    block.prox(np.zeros(1), np.ones(1), 0.0)
    assert block.rounding() == pytest.approx(np.finfo(float).eps * (2e9 + 5))


@pytest.mark.parametrize("checked", [True, False])
def test_a_block_is_verified_only_if_its_solver_checked_the_answer(checked, monkeypatch):
    solve = Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *given: replace(solve(*given), checked=checked))
    x, one = cp.Variable(2), np.ones(1)
    total = cp.sum(x) == 1
    parts, _ = coblock.split(cp.Problem(cp.Minimize(cp.sum_squares(x)), [total]), [total])
    for block in (Block(cp.norm(x), [], {"c": x[0]}), next(iter(parts.values()))()):
        block.prox(one, one, 0.0)
        assert block.verified() is checked
        block.nearest(one, one)
        assert block.verified() is checked


def test_a_named_solver_is_verified_only_on_a_clean_optimum(monkeypatch):
    x = cp.Variable(6)
    for limit, clean in ((10_000, True), (10, False)):
        monkeypatch.setitem(named_solver._OPTIONS["SCS"], "max_iters", limit)
        block = Block(cp.norm(x - 1), [cp.sum(x) <= 2], {"c": x}, solver="SCS")
        block.prox(TARGET, RHO, 0.0)
        assert block.verified() is clean
