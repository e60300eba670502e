"""Samples of the benchmarks' ill-conditioned problems, and of their whole cvxpy models."""

import cvxpy as cp
import numpy as np
import pytest

import coblock
from benchmarks import ill_conditioned, whole_models


@pytest.mark.parametrize("first", [0, 10])
def test_no_verdict_is_false_and_nearly_all_are_reached(first):
    privacy, judgements = "masked" if first == 10 else "open", {}
    for seed in range(first, first + len(ill_conditioned.KINDS)):
        case = ill_conditioned.build(seed)
        result = coblock.solve(case.blocks, case.couplings, privacy=privacy, max_rounds=500)
        judgements[seed] = case.judge(result)
    assert "false" not in judgements.values(), judgements
    assert list(judgements.values()).count("undecided") <= 1, judgements


# Sites that are each flat along a valley; and sites whose steep direction no price has yet reached.
@pytest.mark.parametrize("seed", [20323, 20363, 30220, 100, 1013])
def test_nearly_dependent_features_give_no_false_optimum(seed):
    case = ill_conditioned.build(seed)
    assert case.judge(coblock.solve(case.blocks, case.couplings, max_rounds=500)) != "false"


def test_masked_parties_publish_the_answer_that_was_tested():
    case = ill_conditioned.build(30076)  # flat costs: asked again, its blocks answer otherwise
    assert case.judge(coblock.solve(case.blocks, case.couplings, privacy="masked")) == "right"


# Faint curvature makes the saving over 1,000, where the total cost is zero.
@pytest.mark.parametrize(
    ("seed", "privacy"),
    [(30167, "open"), (1207, "open"), (50145, "open"), (10097, "masked"), (70657, "masked")],
)
def test_a_total_that_is_far_less_than_the_saving_is_right_too(seed, privacy):
    case = ill_conditioned.build(seed)
    assert case.judge(coblock.solve(case.blocks, case.couplings, privacy=privacy)) == "right"


# The blocks' reach differs by 1e12 between couplings, so no fixed metric finds a feasible point.
@pytest.mark.parametrize("seed", [89, 30119, 30389])
def test_a_ray_is_found_beside_couplings_of_any_size(seed):
    case = ill_conditioned.build(seed)
    assert case.judge(coblock.solve(case.blocks, case.couplings, max_rounds=200)) == "right"


# Its values run off so far that its prices look like none.
def test_a_steep_bowl_beside_a_ray_does_not_excuse_it():
    case = ill_conditioned.build(61189, jitter=1)
    assert case.judge(coblock.solve(case.blocks, case.couplings, max_rounds=150)) != "false"


# Each has real prices that look like none, and an exponential that a long push would meet.
@pytest.mark.parametrize(("seed", "privacy"), [(71381, "open"), (71719, "masked")])
def test_a_far_steeper_cost_elsewhere_excuses_no_gain(seed, privacy):
    case = ill_conditioned.build(seed, jitter=1)
    result = coblock.solve(case.blocks, case.couplings, privacy=privacy, max_rounds=200)
    assert case.judge(result) != "false"


# A coefficient is a millionth of the other, and its copies differ by little that costs a lot.
@pytest.mark.parametrize("privacy", ["open", "masked"])
def test_a_violation_that_a_steep_cost_holds_is_not_taken_for_a_limits(privacy):
    case = ill_conditioned.build(70490)
    assert case.judge(coblock.solve(case.blocks, case.couplings, privacy=privacy)) == "right"


# Its optimum lies 1e10 times further out than its values, along a small part of the mismatch.
@pytest.mark.parametrize("privacy", ["open", "masked"])
def test_copies_that_all_slide_one_way_are_not_at_their_optimum(privacy):
    case = ill_conditioned.build(95030, jitter=1)
    result = coblock.solve(case.blocks, case.couplings, privacy=privacy, max_rounds=200)
    assert case.judge(result) != "false"


# The search for a feasible point leaves one row all but zero, and another far out.
def test_a_row_that_a_search_has_left_at_zero_proves_no_infeasibility():
    case = ill_conditioned.build(91479)
    result = coblock.solve(case.blocks, case.couplings, privacy="masked", max_rounds=50)
    assert case.judge(result) != "false"


def _dispatch(unit, cap):
    rng = np.random.default_rng(5)
    power, burn = cp.Variable((5, 3), nonneg=True), rng.uniform(0.2, 1, 5)
    shared = [cp.sum(power, axis=0) == unit * rng.uniform(2, 3, 3)]
    shared += [cp.sum(burn @ cp.square(power)) / unit <= cap * unit]
    cost = cp.sum((10 / burn / unit) @ power)
    return cp.Problem(cp.Minimize(cost), [power <= unit, *shared]), shared


@pytest.mark.parametrize("unit", [1e5, 1e7])
@pytest.mark.parametrize(("cap", "status"), [(3.0, "optimal"), (1.0, "infeasible")])
def test_a_cap_on_squares_in_watts_has_the_verdict_that_it_has_in_tame_units(unit, cap, status):
    tame, (raw, coupling) = _dispatch(1.0, cap)[0], _dispatch(unit, cap)
    tame.solve(solver="CLARABEL")
    raw.solve(method="coblock", coupling=coupling)
    assert raw.status == tame.status == status
    assert raw.value == pytest.approx(tame.value, rel=1e-5)


def test_the_judge_knows_a_wrong_answer():
    case = ill_conditioned.build(0)
    result = coblock.solve(case.blocks, case.couplings, max_rounds=3)
    assert case.judge(result) == "undecided"
    result.status = coblock.Status.OPTIMAL
    assert case.judge(result) == "false"


@pytest.mark.parametrize(
    ("name", "seed"),
    [*((name, 0) for name in whole_models.MODELS), *(("trend_in_raw_years", n) for n in (1, 2, 3))],
)
def test_a_model_in_raw_units_has_the_optimum_that_it_has_in_tame_ones(name, seed):
    optimum = whole_models.solve(
        whole_models.build(name, seed, True, raw=False)[0], solver="CLARABEL"
    )
    problem, coupling = whole_models.build(name, seed, True)
    value = whole_models.solve(problem, method="coblock", coupling=coupling)
    assert problem.status == "optimal"
    assert value == pytest.approx(optimum, rel=1e-5)
