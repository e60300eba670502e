"""Models with shared terms and untied entries: their blocks, and cvxpy's own solution."""

import cvxpy as cp
import numpy as np
import pytest

import coblock
from problems.written_models import MODELS, limited


def flat(value):
    return np.concatenate([np.ravel(v) for v in value]) if isinstance(value, list) else value


def assert_as_central(model, seed, problem):
    central, _ = model(seed)
    central.solve(cp.CLARABEL, gp=model.gp, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(central.value, rel=1e-5, abs=1e-5)
    for ours, theirs in zip(problem.variables(), central.variables(), strict=True):
        np.testing.assert_allclose(ours.value, theirs.value, atol=2e-3, strict=True)
    for ours, theirs in zip(problem.constraints, central.constraints, strict=True):
        found, expected = np.ravel(flat(ours.dual_value)), np.ravel(flat(theirs.dual_value))
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3, strict=True)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_splits_into_its_parties_and_is_solved_as_cvxpy_solves_it(name):
    model = MODELS[name]
    problem, shared = model(0)
    problem.solve(method="coblock", coupling=shared, gp=model.gp)
    blocks = problem.solver_stats.extra_stats.solutions
    assert (len(blocks), "totals" in blocks) == (model.parties + model.totals, model.totals)
    assert_as_central(model, 0, problem)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("trades_between_peers", {"privacy": "masked"}),
        ("max_min", {"privacy": "masked"}),
        ("limit_on_the_norm", {"agents": 2}),
        ("limit_on_the_running_sum", {"max_blocks": 3}),
        ("valley_filling", {"algorithm": "back-substitution"}),
    ],
    ids=str,
)
def test_totals_go_wherever_blocks_go(name, options):
    problem, shared = MODELS[name](0)
    problem.solve(method="coblock", coupling=shared, **options)
    assert_as_central(MODELS[name], 0, problem)


def test_only_shared_terms_get_variables():
    problem, shared = MODELS["stores_that_track_a_level"](0)
    blocks, couplings = coblock.split(problem, shared)
    assert [coupling.c.size for coupling in couplings.values()] == [7]
    assert blocks["u[0]"]().program.q.size <= 3 * 7  # what cvxpy itself makes of its cost


@pytest.mark.parametrize("max_blocks", [None, 2])
def test_a_cone_among_the_totals_leaves_the_parties_their_smooth_terms(max_blocks):
    x = cp.Variable((3, 2), name="x")
    limit = cp.norm(cp.sum(x, axis=0)) <= np.sqrt(2)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [limit])
    blocks, couplings = coblock.split(problem, [limit], max_blocks=max_blocks)
    smooth = [bool(make().program.smooth) for make in blocks.values()]
    assert smooth == ([False, False] if max_blocks else [True, True, True, False])
    coblock.solve(blocks, couplings)
    np.testing.assert_allclose(x.value, 1 / 3, atol=1e-4)


def test_a_limit_on_a_total_that_cannot_be_met_is_infeasible():
    problem, shared = limited(lambda total: cp.norm(total + 1) <= 2)(0)
    assert problem.solve(method="coblock", coupling=shared) == np.inf
    assert (problem.status, shared[0].dual_value) == ("infeasible", None)


def test_a_geometric_program_takes_bounds_parameters_and_an_eigenvalue():
    p, least = cp.Variable(3, pos=True, bounds=[0.5, 2]), cp.Parameter(pos=True, value=3.0)
    volume = cp.prod(p) >= least
    radius = cp.pf_eigenvalue(cp.bmat([[p[0], p[1]], [3 * p[2], p[0]]]))
    problem = cp.Problem(cp.Minimize(radius + cp.norm_inf(p)), [volume])
    value, dual = problem.solve(method="coblock", coupling=[volume], gp=True), volume.dual_value
    assert value == pytest.approx(problem.solve(gp=True), rel=1e-4)
    assert dual == pytest.approx(volume.dual_value, rel=1e-3)
