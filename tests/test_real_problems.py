"""The hard kinds among the benchmarks' problems, at a small size, against a central solve."""

from importlib import import_module
from pathlib import Path

import pytest

import coblock


@pytest.fixture
def build(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent)
    return import_module("benchmarks.real_problems").build


@pytest.mark.parametrize("name", ["opf118", "federated_raw", "block_angular"])
def test_it_is_solved_untuned_within_200_rounds(name, build):
    optimum = build(name, small=True).central().solve("CLARABEL")
    problem = build(name, small=True)
    result = coblock.solve(problem.blocks(), problem.couplings, max_rounds=200)
    assert result.status == "optimal"
    assert problem.errors(optimum) == pytest.approx((0, 0), abs=1e-4)


def test_scenarios_that_their_limits_alone_hold_together_are_optimal(build):
    optimum, problem = build("hydro").central().solve("CLARABEL"), build("hydro")
    result = coblock.solve(problem.blocks(), problem.couplings, max_rounds=70)
    assert result.status == "optimal"
    assert problem.errors(optimum) == pytest.approx((0, 0), abs=1e-6)


def test_the_errors_tell_the_published_optimum_from_a_wrong_answer(build):
    problem = build("farmer3")
    problem.central().solve("CLARABEL")
    assert problem.errors(-108_390) == pytest.approx((0, 0), abs=1e-7)
    problem.terms("acres")[0].value = [170, 80, 240]  # ten acres of beet too few
    assert min(problem.errors(-108_390)) > 1e-3


def test_slow_masked_regions_tie_their_rows_with_a_warning_unless_forbidden(build, caplog):
    optimum, problem = build("opf118").central().solve("CLARABEL"), build("opf118")
    given = problem.blocks(), problem.couplings
    coblock.solve(*given, privacy="masked", method_options={"tie_all_rows": False}, max_rounds=150)
    assert "tie_all_rows" not in caplog.text
    result = coblock.solve(*given, privacy="masked", max_rounds=400)
    assert result.status == "optimal" and "tie_all_rows" in caplog.text
    assert problem.errors(optimum) == pytest.approx((0, 0), abs=1e-4)
    with pytest.raises(coblock.InputError, match="true or false"):
        coblock.solve(*given, method_options={"tie_all_rows": "no"})
