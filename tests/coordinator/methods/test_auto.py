"""The default method is right without tuning, on the gallery and on random problems."""

import numpy as np
import pytest

import coblock
from problems import random_problems
from problems.gallery import GALLERY
from problems.problem import assert_solved


@pytest.mark.parametrize("name", GALLERY)
def test_the_gallery_from_any_rho(name):
    problem = GALLERY[name]()
    expected, blocks, rounds = problem.central(), problem.blocks(), []
    for rho in (None, 1e-3, 1e3):
        result = coblock.solve(blocks, problem.couplings, rho=rho)
        assert_solved(problem, result, expected)
        rounds.append(result.rounds)
    assert np.median(rounds) <= 150
    again = coblock.solve(blocks, problem.couplings, start=result)
    assert again.status == "optimal"
    assert again.rounds <= 3


# In 151 and 281 a limit is slack at first and binds later; in 214 a block rests in a corner.
@pytest.mark.parametrize("seed", [*range(15), 151, 214, 281])
def test_a_random_problem_reaches_the_central_optimum(seed):
    problem = random_problems.solvable(seed)
    expected = problem.central()
    assert_solved(problem, problem.solve(), expected)


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
@pytest.mark.parametrize("seed", range(5))
def test_a_random_problem_without_an_optimum_gets_cvxpys_verdict(status, seed):
    problem = getattr(random_problems, status)(seed)
    assert problem.central()[0] == status
    assert problem.solve().status == status


@pytest.mark.parametrize("stated", [True, False])
def test_a_small_row_is_solved_beside_one_that_is_1e7_times_larger(stated):
    """The units hide in the costs, so only the iterates can show them."""
    scale, centres = np.array([1e7, 1.0]), np.array([[1.0, 2.0], [3.0, -1.0], [0.5, 4.0]])

    def prox(v, rho, centre):  # of ½‖x / scale − centre‖²
        return (rho * v + centre / scale) / (rho + 1 / scale**2)

    blocks = {
        f"b{i}": coblock.ProxBlock(prox, {"c": 2}, parameters={"centre": centre})
        for i, centre in enumerate(centres)
    }
    result = coblock.solve(blocks, {"c": coblock.Equals(stated * scale)})
    assert result.status == "optimal"
    expected = centres + (stated - centres.sum(axis=0)) / 3
    np.testing.assert_allclose([b.value / scale for b in blocks.values()], expected, atol=1e-4)
