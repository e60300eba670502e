"""Solving again with new data, and watching a run."""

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
