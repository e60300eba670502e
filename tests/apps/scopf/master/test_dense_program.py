"""The form that only large base programs take, forced on small ones."""

import numpy as np
import pytest

from coblock.apps.scopf import scopf
from coblock.apps.scopf.master import program
from coblock.apps.scopf.master.segments import _highest
from problems.grids import as_dict
from problems.secure_dispatch import least_cost, random_grid

SOFT = {"overload_price": 1000, "agents": 0}


@pytest.fixture
def dense(monkeypatch):
    """Every base program goes to the dense method. The list has whether each was proved."""
    proved, solve = [], program.DenseMaster.solve

    def recorded(*arguments):
        proved.append((found := solve(*arguments)) is not None)
        return found

    monkeypatch.setattr(program, "_LARGEST_SPARSE", -1)
    monkeypatch.setattr(program.DenseMaster, "solve", recorded)
    return proved


@pytest.mark.parametrize("seed", range(24))
def test_the_dense_base_program_on_random_grids(seed, dense):
    case, outages = random_grid(seed)
    rules = {
        "ramp": [0.1, 0, 0.3][seed % 3],
        "balancing_ramp": [None, 0.2][seed % 2],
        "overload_price": [1000, 30, 1000, None][seed % 4],
        "shed_price": [10000, 100, 45, 10000, None][seed % 5],
    }
    objective = least_cost(case, outages, **rules)
    result = scopf(case, contingencies=outages, islanding="secure", dc_lines=True, **rules)
    assert result.status == ("infeasible" if objective is None else "optimal")
    if objective is not None:
        assert result.objective == pytest.approx(objective, rel=2e-6)
        assert any(dense)


@pytest.mark.parametrize("name", ["case39", "case30pwl", "case57_ieee"])
@pytest.mark.parametrize("ramp", [0, 0.1])
def test_the_dense_base_program_gives_the_central_costs_and_prices(name, ramp, dense):
    result = scopf(as_dict(name), ramp=ramp, tol=1e-8, **SOFT)
    assert dense and all(dense)
    central = scopf(as_dict(name), ramp=ramp, method="central", overload_price=1000)
    assert result.objective == pytest.approx(central.objective, rel=1e-7)
    assert result.nodal_prices == pytest.approx(central.nodal_prices, rel=1e-3, abs=0.05)


def test_a_cost_line_that_is_never_the_highest_is_left_out():
    unit, slope = np.array([0, 0, 0, 0, 1, 1]), np.array([1.0, 2, 3, 3, 1, 2])
    assert _highest(unit, slope, np.array([0.0, -20, -10, -11, 0, -5])).tolist() == [0, 2, 4, 5]
