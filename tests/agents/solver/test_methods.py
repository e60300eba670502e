"""Which methods a block's solver uses, and how often it tries one that fails."""

import signal
from collections import Counter
from dataclasses import replace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scs

from coblock import Block
from coblock.agents.solver.backoff import Backoff
from coblock.agents.solver.conic import balance
from coblock.agents.solver.conic import solver as conic
from coblock.agents.solver.conic.scs import Scs
from coblock.agents.solver.qp.sqp import SequentialQP
from coblock.extend import BlockError


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def count(owner, name, key):
        original = getattr(owner, name)

        def counted(*arguments):
            counts[key] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counted)

    count(clarabel, "DefaultSolver", "clarabel")
    count(conic, "newton", "newton")
    return counts


def impact(target, rho, spread, k):
    """argmin of spread |z| + k |z|^1.5 + ½ ρ (z − target)²: a quadratic in √|z|."""
    excess = np.maximum(rho * np.abs(target) - spread, 0)
    return np.sign(target) * (2 * excess / (1.5 * k + np.sqrt(2.25 * k**2 + 4 * rho * excess))) ** 2


def trades(turns):
    rng = np.random.default_rng(0)
    want, k = rng.normal(0, 0.01, 200), rng.uniform(0.005, 0.02, 200)
    return k, [(turn > 0) * want + rng.normal(0, 1e-4, 200) * (turn > 1) for turn in range(turns)]


def test_a_trading_cost_needs_no_cones(calls):
    (k, targets), z, rho = trades(8), cp.Variable(200), np.full(200, 0.05)
    block = Block(2e-4 * cp.norm1(z) + k @ cp.power(cp.abs(z), 1.5), couples={"net": z})
    for target in targets:
        found = block.prox(target, rho, 0.0)
        np.testing.assert_allclose(found, impact(target, rho, 2e-4, k), atol=1e-10)
    assert not calls


def test_polishing_that_keeps_failing_is_given_up(calls, monkeypatch):
    monkeypatch.setattr(conic, "newton", lambda *_: calls.update(["newton"]))
    (k, targets), rho = trades(30), np.full(200, 0.05)
    z, paid = cp.Variable(200), cp.Variable(200)
    block = Block(2e-4 * cp.norm1(z) + k @ paid, [cp.power(cp.abs(z), 1.5) <= paid], {"net": z})
    for target in targets:
        found = block.prox(target, rho, 1e-5)
        np.testing.assert_allclose(found, impact(target, rho, 2e-4, k), atol=1e-6)
    assert calls["newton"] <= 6
    assert calls["clarabel"] <= 2 * len(targets)


def test_a_large_semidefinite_block_needs_no_interior_point(calls):
    rng, X = np.random.default_rng(1), cp.Variable((20, 20), symmetric=True)
    S = np.corrcoef(rng.normal(size=(20, 40)))
    block = Block(cp.trace(S @ X) - cp.log_det(X), couples={"c": X})
    for rho in (1.0, 1.0, 0.1):
        target = np.eye(20) + rng.normal(size=(20, 20)) / 10
        values, vectors = np.linalg.eigh(rho * (target + target.T) / 2 - S)
        right = vectors * (values + np.sqrt(values**2 + 4 * rho)) / (2 * rho) @ vectors.T
        found = block.prox(target.ravel(), np.full(400, rho), 0.0)
        assert np.linalg.norm(found - right.ravel()) <= 1e-7 * np.linalg.norm(target - right)
    for rho in (1e-6, 1e-12, 1e6, 1e10):  # the same answer, from the same price
        found = block.prox((right + 0.1 * (target - right) / rho).ravel(), np.full(400, rho), 0.0)
        np.testing.assert_allclose(found, right.ravel(), atol=1e-6 / max(rho, 1) + 1e-11)
        assert block.verified()
    assert not calls


@pytest.mark.parametrize("broken", [1, 2, 3])
def test_when_methods_fail_the_next_one_answers(broken, monkeypatch):
    for method in [(SequentialQP, "solve"), (Scs, "solve"), (conic, "newton")][:broken]:
        monkeypatch.setattr(*method, lambda *_: None)
    x, target = cp.Variable(3), np.array([-1.0, 0.5, 4])
    block = Block(-cp.sum(cp.log(x)), [x <= 3], {"c": x})
    right = np.minimum((target + np.sqrt(target**2 + 4)) / 2, 3)
    tolerance = 1e-4 if broken == 3 else 1e-7  # a gap proves half the digits
    np.testing.assert_allclose(block.prox(target, np.ones(3), 0.0), right, atol=tolerance)


@pytest.mark.parametrize("size", [1e-4, 1e6, 1e9])
def test_a_power_in_a_constraint_holds_far_from_one(size):
    x, bound = cp.Variable(), cp.Variable()
    block = Block(bound, [cp.inv_pos(x) <= bound], {"c": x})
    assert block.prox(np.zeros(1), np.array([size**-3]), 0.0) == pytest.approx(size, rel=1e-7)


def test_an_interrupt_that_scs_has_caught_is_passed_on(monkeypatch):
    monkeypatch.setattr(scs.SCS, "solve", lambda *_: {"info": {"status_val": scs.SIGINT}})
    x, before = cp.Variable(2), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Block(cp.norm(x), couples={"c": x}).prox(np.ones(2), np.ones(2), 0.0)
    finally:
        signal.signal(signal.SIGINT, before)


def test_pauses_double_up_to_a_limit_and_end_at_a_success():
    backoff, tried = Backoff(free=1, pause=2, doublings=2), []
    for turn in range(32):
        if backoff.due():
            tried.append(turn)
            backoff.record(succeeded=turn > 20)
    assert tried == [0, 1, 4, 9, 18, 27, 28, 29, 30, 31]


@pytest.mark.parametrize("utility", [cp.log, cp.sqrt])
@pytest.mark.parametrize("price", [0.0, 1e-9])
def test_a_utility_without_a_price_or_limit_is_unbounded(utility, price, monkeypatch, capfd):
    monkeypatch.setattr(SequentialQP, "solve", lambda *_: None)
    x, y = cp.Variable(), cp.Variable()
    block = Block(cp.abs(x) + price * y - utility(y), couples={"c": x})
    try:
        kind = "solved" if block.prox(np.full(1, 3.0), np.ones(1), 0.0) else ""
    except BlockError as error:
        kind = error.kind
    assert kind in (["solved"] if price else ["unbounded", "numerical"])
    assert not capfd.readouterr().out


def test_a_metric_on_long_rows_reaches_the_fallback_too(monkeypatch):
    rng, X = np.random.default_rng(2), cp.Variable((6, 30), nonneg=True)
    parts = cp.sum(cp.multiply(rng.uniform(1, 2, X.shape), X)), [X <= 1], {"c": cp.sum(X, axis=1)}
    root, target = np.eye(6) + rng.normal(size=(6, 6)) / 4, rng.uniform(3, 20, 6)
    expected = Block(*parts).prox_in_metric(target, root, 0.0)
    monkeypatch.setattr(SequentialQP, "solve", lambda *_: None)
    np.testing.assert_allclose(Block(*parts).prox_in_metric(target, root, 0.0), expected, atol=1e-7)


def test_a_panic_in_clarabel_is_one_more_failed_try(monkeypatch):
    solvers, original = [], clarabel.DefaultSolver

    def panic_once(*arguments):
        solvers.append(original(*arguments))
        if len(solvers) == 1:
            raise type("PanicException", (BaseException,), {})
        return solvers[-1]

    monkeypatch.setattr(clarabel, "DefaultSolver", panic_once)
    monkeypatch.setattr(Scs, "solve", lambda *_: None)
    x = cp.Variable(2)
    found = Block(cp.norm(x), couples={"c": x}).prox(np.array([3.0, 4]), np.ones(2), 0.0)
    np.testing.assert_allclose(found, [2.4, 3.2], atol=1e-9)
    assert len(solvers) > 1


def test_newtons_method_alone_leaves_the_tip_of_a_cone_when_it_should(monkeypatch):
    monkeypatch.setattr(Scs, "solve", lambda *_: None)
    x, rng = cp.Variable(2), np.random.default_rng(3)
    block = Block(cp.norm(x - [0.1, -0.3]), couples={"c": x})
    for length in [0.9, 0.95, 1.1] * 8:
        away = length * np.array([np.cos(angle := rng.uniform(0.8, 1.2)), np.sin(angle)])
        found = block.prox(away + np.array([0.1, -0.3]), np.ones(2), 0.0) - [0.1, -0.3]
        np.testing.assert_allclose(found, away * max(1 - 1 / length, 0), atol=1e-9)


@pytest.mark.parametrize("fits", [1, 4])
def test_a_target_that_is_only_noise_spoils_no_answer(fits, monkeypatch):
    monkeypatch.setattr(Scs, "solve", lambda *_: None)
    monkeypatch.setattr(balance, "CONES", replace(balance.CONES, fits=fits))  # one gives bad sizes
    x, target = cp.Variable(40), np.concatenate([[3.0, -1], np.ones(35), np.full(3, 1e-59)])
    block = Block(-cp.geo_mean(x[:1] + np.ones(2)), [x >= 0], {"c": x})
    found = block.prox(target, np.ones(40), 0.0)
    np.testing.assert_allclose(found, target.clip(0) + np.eye(1, 40)[0], atol=1e-7)
