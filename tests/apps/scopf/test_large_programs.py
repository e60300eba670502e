"""What only large grids reach, forced on small ones and held to independent answers."""

import numpy as np
import pytest
from scipy.optimize import linprog

from coblock.apps.scopf import master, moves, redispatch, scopf
from coblock.apps.scopf.kept import Kept
from coblock.apps.scopf.simplex import Rows, Segments, Simplex
from coblock.apps.scopf.zones import _highest
from problems.grids import as_dict
from problems.secure_dispatch import least_cost, random_grid

SOFT = {"overload_price": 1000, "agents": 0}
COST_118 = 172543.9673  # from a central solve


@pytest.fixture
def dense(monkeypatch):
    """Every base program goes to the dense method. The list has whether each was proved."""
    proved, solve = [], master.DenseMaster.solve

    def recorded(*arguments):
        proved.append((found := solve(*arguments)) is not None)
        return found

    monkeypatch.setattr(master, "_LARGEST_SPARSE", -1)
    monkeypatch.setattr(master.DenseMaster, "solve", recorded)
    return proved


@pytest.mark.parametrize("seed", range(10))
def test_the_simplex_method_against_highs(seed):
    rng = np.random.default_rng(seed)
    matrix, offset, cost = rng.normal(size=(12, 20)), 3 * rng.normal(size=12), rng.normal(size=20)
    soft, ones = np.arange(12) >= 3, np.ones(12)
    rows = Rows(matrix, offset, -ones, ones, soft)
    first, later = (Rows(*(own[part] for own in rows)) for part in (slice(7), slice(7, None)))
    simplex = Simplex(Segments(np.arange(20), -np.ones(20), np.ones(20), cost), first)
    simplex.solve()
    simplex.add_rows(later)
    x = simplex.solve()
    excess = np.maximum(np.abs(matrix @ x + offset) - 1, 0)
    peer = linprog(
        np.append(cost, ones),
        np.block([[matrix, -np.eye(12)], [-matrix, -np.eye(12)]]),
        np.append(1 - offset, 1 + offset),
        bounds=[(-1, 1)] * 20 + [(0, None if own else 0) for own in soft],
    )
    assert excess[~soft].max() < 1e-7
    assert cost @ x + excess.sum() == pytest.approx(peer.fun, abs=1e-6)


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


def test_leeway_leaves_the_gap_certified(monkeypatch):
    monkeypatch.setattr(moves, "_DEEP", 0)
    monkeypatch.setattr(moves, "_EPSILONS", 10.0 ** -np.arange(1, 12))
    result = scopf("case118_ieee", **SOFT)
    assert result.status == "optimal"
    assert result.lower_bound <= COST_118 * (1 + 1e-8)
    assert result.objective == pytest.approx(COST_118, rel=1.1e-6)


@pytest.mark.parametrize("islanding", [{}, {"islanding": "secure", "shed_price": 10000}])
def test_partial_rounds_claim_no_upper_bound_and_change_no_answer(islanding, monkeypatch):
    whole = scopf("case300_ieee", **SOFT, **islanding)
    monkeypatch.setattr("coblock.apps.scopf.assessor._WORTH_DEFERRING", 0)
    result = scopf("case300_ieee", **SOFT, **islanding)
    uppers = [entry.figures.get("upper_bound") for entry in result.history]
    assert None in uppers and uppers[-1] is not None
    assert min(filter(None, uppers)) >= whole.lower_bound * (1 - 1e-9)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(whole.objective, rel=1e-6)


def test_highs_takes_over_only_when_the_simplex_method_fails(monkeypatch):
    calls, solve = [], redispatch._by_program
    monkeypatch.setattr(redispatch, "_by_program", lambda *own: calls.append(1) or solve(*own))
    scopf("case118_ieee", **SOFT)
    assert not calls
    monkeypatch.setattr(Simplex, "solve", lambda self: None)
    assert scopf("case118_ieee", **SOFT).objective == pytest.approx(COST_118, rel=1.1e-6)
    assert calls


def test_the_answer_needs_nothing_kept(monkeypatch):
    for name in ("BASES_BYTES", "FACTORS_BYTES"):
        monkeypatch.setattr(f"coblock.apps.scopf.assessor._KEPT_{name}", 0)
    for name in ("ENTRIES", "PAIRS"):
        monkeypatch.setattr(f"coblock.apps.scopf.screen._KEPT_{name}", 0)
    monkeypatch.setattr("coblock.apps.grid.dc._KEPT_BYTES", 0)
    assert scopf("case118_ieee", **SOFT).objective == pytest.approx(COST_118, rel=1.1e-6)


def test_what_is_kept_stays_within_its_bytes_and_gives_way_once_unused():
    kept = Kept(100_000)
    for keys in (range(50), range(50, 100), range(50, 100)):
        for key in keys:
            kept.put(key, np.zeros(1000))
            assert kept.nbytes <= 100_000
        kept.end_round()
    assert [key for key in range(100) if kept.take(key) is not None] == list(range(50, 61))
    assert kept.nbytes == 0
