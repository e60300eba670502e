"""A masked run gives what an open one does."""

import os
import time
from collections import Counter
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import Agree, AtLeast, AtMost, Block, Equals, ProxBlock, Rows, Session
from coblock.apps.offload import offload
from coblock.testing import Faults, Harness
from problems.gallery import GALLERY
from problems.problem import Problem, assert_solved

SCHEDULES = int(os.environ.get("COBLOCK_SCHEDULES", 200)) // 10
CENTRES = {"a": [1.0, 2.0], "b": [3.0, 0.0], "c": [2.0, 4.0]}
ROWS = {"a": [0, 1], "b": [1, 2], "c": [2, 0]}
COUPLINGS = {"rows": Equals([7.0, 1.0, 5.0])}
# Each row's miss is shared equally; the cost is Σ (x − centre)².
PRICES, COST = [2, -4, 3], 2 + 8 + 4.5


def block(name, hook=lambda v: None):
    centre = np.array(CENTRES[name])

    def prox(v, rho):
        hook(v)
        return (rho * v + 2 * centre) / (rho + 2)

    return ProxBlock(prox, {"rows": Rows(ROWS[name])}, cost=lambda x: np.sum((x - centre) ** 2))


BLOCKS = {name: partial(block, name) for name in CENTRES}


def test_answers_prices_values_and_rounds_are_those_of_an_open_run():
    ratios = []
    for name in "exchange", "consensus_lasso", "storage", "denoising_chain", "every_kind":
        problem = GALLERY[name]()
        expected, opened = problem.central(), problem.solve()
        result = problem.solve(privacy="masked")
        assert_solved(problem, result, expected)
        assert result.gap <= 1e-5 * abs(result.objective), name
        assert result.prices.keys() == opened.prices.keys()
        assert all(result.values[c].keys() == own.keys() for c, own in opened.values.items())
        ratios.append(result.rounds / opened.rounds)
    # One may differ either way, since a masked run starts from other units.
    assert np.median(ratios) <= 1.2


def units(coupling):
    problem = Problem({"power": coupling})
    for i in range(3):
        x = cp.Variable(3, nonneg=True)
        problem.add(f"unit{i}", (1 + i) * cp.sum_squares(x), [x <= 5], power=x)
    return problem


@pytest.mark.parametrize("coupling", [Equals([4, 17, 6]), AtLeast([4, 17, 6]), AtMost([1, -2, 1])])
async def test_infeasibility_is_diagnosed_from_totals(coupling):
    async with Harness(units(coupling).blocks(), privacy="masked") as harness:
        result = await harness.solve({"power": coupling})
    assert result.status == "infeasible" and "row 1" in result.message
    np.testing.assert_allclose(abs(result.shortfall["power"]), [0, 2, 0], atol=1e-4)


async def test_a_block_that_is_infeasible_whatever_it_is_asked_is_named():
    problem, x = units(Equals(1)), cp.Variable(3)
    problem.add("muddled", cp.sum(x), [x >= 2, cp.sum(x) <= 1], power=x)
    async with Harness(problem.blocks(), privacy="masked") as harness:
        result = await harness.solve(problem.couplings)
    assert result.status == "infeasible" and "'muddled'" in result.message


async def test_a_block_that_fails_at_some_prices_is_named_only_to_its_owner(caplog):
    def moody(v):
        if v.any():
            raise ValueError("our margin")

    blocks = BLOCKS | {"b": partial(block, "b", moody)}
    async with Harness(blocks, privacy="masked") as harness:
        result = await harness.solve(COUPLINGS)
    assert result.status == "agent-failed" and "'b'" not in result.message
    assert "Block 'b' could not answer" in caplog.text and "our margin" in caplog.text
    assert "'b'" in coblock.solve(blocks, COUPLINGS, privacy="masked").message


def test_an_endless_gain_is_unbounded():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    blocks = {"seller": Block(0 * x, [], {"trade": x}), "buyer": Block(-y, [], {"trade": -y})}
    assert coblock.solve(blocks, {"trade": Equals(1)}, privacy="masked").status == "unbounded"


async def test_parties_keep_their_solutions_and_only_a_total_cost_is_shown():
    blocks = {name: make() for name, make in BLOCKS.items()}
    for reveal in False, True:
        async with Harness(blocks, privacy="masked", reveal_cost=reveal) as harness:
            result = await harness.solve(COUPLINGS)
        assert (result.values, result.solutions) == ({}, {})
        assert result.objective == (pytest.approx(COST) if reveal else None)
        np.testing.assert_allclose(blocks["a"].value, [2, 0], atol=1e-5)


def test_a_session_solves_again_from_where_the_parties_stand():
    with Session(units(Equals(0)).blocks(), privacy="masked") as session:
        first, again = (session.solve({"power": Equals([4, 12, 6])}) for _ in range(2))
        changed = session.solve({"power": Equals([4, 12, 5.5])})
    assert again.rounds <= 3 < first.rounds
    assert changed.prices["power"][2] == pytest.approx(6, rel=1e-5)


def test_a_checkpoint_resumes_with_new_parties(tmp_path):
    problem, options = (
        units(Equals([4, 12, 6])),
        {"privacy": "masked", "checkpoint": tmp_path / "c"},
    )
    expected = problem.central()
    assert problem.solve(max_rounds=8, **options).status == "round-limit"
    result = problem.solve(**options)
    assert_solved(problem, result, expected)
    assert result.history[8].primal < 0.5 * result.history[0].primal


def test_a_time_limit_leaves_the_last_iterate():
    blocks = {name: block(name, lambda v: time.sleep(0.05)) for name in CENTRES}
    result = coblock.solve(blocks, COUPLINGS, privacy="masked", time_limit=0.7, tol=1e-15)
    assert result.status == "time-limit"
    np.testing.assert_allclose(blocks["a"].value, result.values["rows"]["a"])


async def test_every_schedule_of_faults_ends_at_the_fault_free_answer():
    injected = Counter()
    for seed in range(SCHEDULES):
        faults = Faults(seed)
        async with Harness(BLOCKS, privacy="masked", reveal_cost=True, faults=faults) as harness:
            result = await harness.solve(COUPLINGS)
        injected += harness.injected
        assert result.status == "optimal", (seed, result.message)
        assert result.objective == pytest.approx(COST, rel=1e-5), seed
        np.testing.assert_allclose(result.prices["rows"], PRICES, atol=1e-4, err_msg=str(seed))
    assert injected["agent_restart"] and injected["coordinator_restart"]


def test_offloading_has_the_same_traffic_and_prices():
    opened, masked = (offload(3, 4, seed=2, privacy=privacy) for privacy in ("open", "masked"))
    assert masked.objective == pytest.approx(opened.objective, rel=1e-5)
    np.testing.assert_allclose(masked.traffic.sum(axis=1), opened.traffic.sum(axis=1), rtol=1e-4)
    np.testing.assert_allclose(masked.point_prices, opened.point_prices, rtol=1e-4)


def test_a_variable_in_two_blocks_is_still_caught():
    x = cp.Variable()
    blocks = {name: Block(cp.square(x), [], {"same": x}) for name in "abc"}
    with pytest.raises(coblock.InputError, match="is in both 'a' and 'b'"):
        coblock.solve(blocks, {"same": Agree()}, privacy="masked")
