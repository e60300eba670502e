"""Solving again with new data, and watching a run."""

import threading

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import Block, Equals, InputError, Session
from problems.gallery import GALLERY

METHODS = ["auto", "two-block", "gauss-seidel", "variable-splitting", "back-substitution"]


def unit(slope=None):
    x = cp.Variable(2, name="x")
    slope = cp.Parameter(2, name="slope", value=np.zeros(2)) if slope is None else slope
    return Block(cp.sum_squares(x) + slope @ x, couples={"load": x})


def test_c_and_a_parameter_change_between_solves():
    slope = cp.Parameter(2, value=np.zeros(2))
    with Session({"a": unit(slope), "b": unit()}) as session:
        for c, slope.value in (([2, 4], np.zeros(2)), ([6, 4], np.zeros(2)), ([6, 4], np.ones(2))):
            result = session.solve({"load": Equals(c)})
            np.testing.assert_allclose(result.prices["load"], c + slope.value / 2, rtol=1e-5)


def test_parameters_reach_agents_in_other_processes_and_persist():
    with Session({"a": unit, "b": unit}, agents=1) as session:
        session.solve({"load": Equals([2, 4])}, parameters={"a": {"slope": [2, 0]}})
        result = session.solve({"load": Equals([2, 4])}, parameters={"b": {"slope": [0, 2]}})
        np.testing.assert_allclose(result.prices["load"], [3, 5], rtol=1e-5)
        with pytest.raises(InputError, match="slope"):
            session.solve({"load": Equals([2, 4])}, parameters={"b": {"slop": [0, 2]}})
        assert session.solve({"load": Equals([2, 4])}).rounds <= 3


@pytest.mark.parametrize("method", [*METHODS, "proximal-jacobian"])
def test_every_method_restarts_at_its_solution(method):
    with Session({"a": unit(), "b": unit(np.array([1.0, -3.0]))}) as session:
        first, again = (session.solve({"load": Equals([2, 4])}, method=method) for _ in range(2))
    assert again.status == "optimal"
    assert again.rounds <= 3 < first.rounds


def test_a_start_from_another_problem_is_refused():
    earlier = coblock.solve({"a": unit(), "b": unit()}, {"load": Equals(1)})
    with pytest.raises(InputError, match="other blocks"):
        coblock.solve(
            {"a": Block(0, couples={"other": cp.Variable()})}, {"other": Equals(1)}, start=earlier
        )


def test_the_callback_sees_every_round_of_the_history_and_can_stop_the_run():
    seen, problem = [], GALLERY["exchange"]()
    result = problem.solve(callback=seen.append)
    assert seen == result.history
    assert [entry.number for entry in seen] == list(range(1, result.rounds + 1))
    assert max(seen[-1].primal, seen[-1].dual) <= 1e-6 < max(seen[-2].primal, seen[-2].dual)
    stopped = problem.solve(callback=lambda entry: entry.number == 4)
    assert (stopped.status, stopped.rounds) == ("interrupted", 4)


async def test_solve_works_inside_a_running_loop_and_equals_solve_async():
    blocks, couplings = {"a": unit(), "b": unit(np.ones(2))}, {"load": Equals([2, 4])}
    blocking, awaited = (
        coblock.solve(blocks, couplings),
        await coblock.solve_async(blocks, couplings),
    )
    assert blocking.objective == pytest.approx(awaited.objective)
    assert "optimal" in repr(blocking)


def test_a_warm_start_survives_a_block_that_joins_or_leaves():
    problem = GALLERY["merit_order"]()
    blocks = problem.blocks()
    fewer = {name: block for name, block in blocks.items() if name != "unit3"}
    cold = [coblock.solve(own, problem.couplings) for own in (blocks, fewer)]
    for own, expected, start in zip((blocks, fewer), cold, cold[::-1], strict=True):
        warm = coblock.solve(own, problem.couplings, start=start, max_rounds=1)
        first = coblock.solve(own, problem.couplings, max_rounds=1)
        assert (
            abs(warm.objective - expected.objective) < abs(first.objective - expected.objective) / 5
        )
        result = coblock.solve(own, problem.couplings, start=start)
        assert result.objective == pytest.approx(expected.objective, rel=1e-5)


def test_c_may_be_a_parameter():
    load = cp.Parameter(2)
    with Session({"a": unit(), "b": unit()}) as session:
        couplings = {"load": Equals(2 * load)}
        with pytest.raises(InputError, match="'load' has a Parameter without a value"):
            session.solve(couplings)
        for load.value in (np.array([1.0, 2]), np.array([3.0, 1])):
            np.testing.assert_allclose(
                session.solve(couplings).prices["load"], 2 * load.value, 1e-5
            )
    with pytest.raises(InputError, match="not a variable"):
        Equals(cp.Variable())


@pytest.mark.parametrize("c", [[1.0, 2, 3], [[1.0], [2]]])
def test_c_is_broadcast(c):
    xs = [cp.Variable((2, 3)) for _ in "ab"]
    blocks = {str(i): Block(cp.sum_squares(x), couples={"load": x}) for i, x in enumerate(xs)}
    result = coblock.solve(blocks, {"load": Equals(c)})
    np.testing.assert_allclose(result.prices["load"], np.broadcast_to(c, (2, 3)), rtol=1e-5)


def test_verbose_shows_the_rounds_and_the_ending(capsys):
    coblock.solve({"a": unit(), "b": unit(np.ones(2))}, {"load": Equals(1)}, verbose=True)
    shown = "".join(capsys.readouterr())
    assert "primal" in shown and "optimal" in shown


@pytest.mark.parametrize("method", ["auto", "gauss-seidel"])
def test_the_time_limit_keeps_the_last_full_round_though_the_next_never_ends(method):
    released, rounds, x = threading.Event(), [], cp.Variable(2)

    def hangs(v, rho):
        if len(rounds) == 2:
            released.wait(30)
        return rho * v / (rho + 2)

    blocks = {
        "quick": Block(cp.sum_squares(x - 3), couples={"p": x}),
        "slow": coblock.ProxBlock(hangs, {"p": 2}, cost=lambda y: y @ y),
    }
    try:
        options = {"method": method, "time_limit": 1.5, "callback": rounds.append}
        result = coblock.solve(blocks, {"p": Equals([1, 2])}, **options)
    finally:
        released.set()
    assert (result.status, result.rounds) == ("time-limit", 2)
    np.testing.assert_array_equal(x.value, result.values["p"]["quick"])
    y = result.values["p"]["slow"]
    assert result.objective == pytest.approx(((x.value - 3) ** 2).sum() + y @ y)
