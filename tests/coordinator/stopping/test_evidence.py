"""What a run says, and returns, when the blocks or the rounds leave it in doubt."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import Agree, Block, Equals, ProxBlock
from coblock.coordinator.methods.auto.iteration import Auto
from coblock.extend import BlockError, WarmStart
from problems.gallery import GALLERY


class Unchecked(ProxBlock):
    def verified(self):
        return False


@pytest.mark.parametrize("privacy", ["open", "masked"])
def test_infeasible_needs_verified_answers(privacy):
    def solve(kind):
        blocks = {n: kind(lambda v, rho: np.clip(v - 3 / rho, 0, 1), {"load": 1}) for n in "abc"}
        return coblock.solve(blocks, {"load": Equals(4)}, max_rounds=100, privacy=privacy)

    assert solve(ProxBlock).status == "infeasible"
    doubtful = solve(Unchecked)
    assert doubtful.status == "round-limit" and "did not prove it" in doubtful.message


@pytest.mark.parametrize("privacy", ["open", "masked"])
def test_unbounded_needs_verified_answers(privacy):
    def solve(kind):
        blocks = {
            str(price): kind(lambda v, rho, price=price: v - price / rho, {"trade": 1})
            for price in (1, 2, 3)
        }
        return coblock.solve(blocks, {"trade": Equals(0)}, max_rounds=50, privacy=privacy)

    assert solve(ProxBlock).status == "unbounded"
    assert solve(Unchecked).status in ("round-limit", "diverged")


@pytest.mark.parametrize(("least", "status"), [(2, "infeasible"), (0, "agent-failed")])
def test_a_named_solvers_word_is_not_taken_for_a_proof(least, status, monkeypatch):
    monkeypatch.setattr(
        "coblock.agents.blocks.modelling.named_solver.solve_compiled",
        lambda *_: SimpleNamespace(status=cp.INFEASIBLE),
    )
    x = cp.Variable()
    block = Block(x, [x >= least, x <= 1], {"x": x}, solver="SCS")
    assert coblock.solve({"a": block}, {"x": Equals(0.5)}).status == status


def bowls(origin, prox=lambda v, rho, centre: v + (centre - v) / (1 + rho)):
    return {
        str(k): ProxBlock(prox, {"x": 1}, parameters={"centre": origin + k}) for k in (0, 0.7, 2.9)
    }


@pytest.mark.parametrize(("origin", "inaccurate"), [(1e6, False), (1e11, True)])
def test_an_optimum_short_of_tol_is_marked(origin, inaccurate):
    result = coblock.solve(bowls(origin), {"x": Agree()})
    assert result.status == "optimal"
    assert result.inaccurate is result.to_json()["inaccurate"] is inaccurate


@pytest.mark.parametrize("privacy", ["open", "masked"])
def test_a_limit_returns_the_best_round(privacy):
    class ThrownOff(Auto):
        async def step(self, run, state):
            if run.round == 40:
                ones = np.ones(run.layout.rows)
                start = WarmStart(*(run.space.spread(v * ones) for v in (0, 50, 1)), ones, 0 * ones)
                state = await self.start(run, start)
            return await super().step(run, state)

    problem = GALLERY["storage"]()
    expected = problem.central()[1]
    result = problem.solve(method=ThrownOff(), max_rounds=42, tol=1e-13, privacy=privacy)
    assert result.status == "round-limit" and "best round" in result.message
    assert max(result.history[-1].primal, result.history[-1].dual) > 0.01
    assert result.objective == pytest.approx(expected, rel=1e-3)
    assert problem.violation() < 1e-3


@pytest.mark.parametrize(("failures", "status"), [(1, "optimal"), (100, "agent-failed")])
def test_auto_goes_back_when_a_block_cannot_answer(failures, status):
    calls = []

    def prox(v, rho, centre):
        calls.append(v)
        if 6 < len(calls) <= 6 + failures:
            raise BlockError("its solver failed", "numerical")
        return v + (centre - v) / (1 + rho)

    blocks = bowls(0.0, prox)
    assert coblock.solve(blocks, {"x": Agree()}).status == status
    assert status != "optimal" or blocks["0"].value == pytest.approx(1.2, rel=1e-5)
