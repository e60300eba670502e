"""What only large grids reach, forced on small ones and held to independent answers."""

import numpy as np
import pytest

from coblock.apps.scopf import scopf
from coblock.apps.scopf.lp.simplex import Simplex
from coblock.apps.scopf.subproblems import dense_lp, redispatch
from coblock.apps.scopf.subproblems.cache import Cache

SOFT = {"overload_price": 1000, "agents": 0}
COST_118 = 172543.9673  # from a central solve


def test_inexactness_leaves_the_gap_certified(monkeypatch):
    monkeypatch.setattr(dense_lp, "_DEEP", 0)
    monkeypatch.setattr(dense_lp, "_EPSILONS", 10.0 ** -np.arange(1, 12))
    result = scopf("case118_ieee", **SOFT)
    assert result.status == "optimal"
    assert result.lower_bound <= COST_118 * (1 + 1e-8)
    assert result.objective == pytest.approx(COST_118, rel=1.1e-6)


@pytest.mark.parametrize("islanding", [{}, {"islanding": "secure", "shed_price": 10000}])
def test_partial_rounds_claim_no_upper_bound_and_change_no_answer(islanding, monkeypatch):
    whole = scopf("case300_ieee", **SOFT, **islanding)
    monkeypatch.setattr("coblock.apps.scopf.subproblems.assessor._WORTH_DEFERRING", 0)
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
        monkeypatch.setattr(f"coblock.apps.scopf.subproblems.assessor._KEPT_{name}", 0)
    for name in ("ENTRIES", "PAIRS"):
        monkeypatch.setattr(f"coblock.apps.scopf.subproblems.screen._KEPT_{name}", 0)
    monkeypatch.setattr("coblock.apps.grid.dc._KEPT_BYTES", 0)
    assert scopf("case118_ieee", **SOFT).objective == pytest.approx(COST_118, rel=1.1e-6)


def test_what_is_kept_stays_within_its_bytes_and_gives_way_once_unused():
    kept = Cache(100_000)
    for keys in (range(50), range(50, 100), range(50, 100)):
        for key in keys:
            kept.put(key, np.zeros(1000))
            assert kept.nbytes <= 100_000
        kept.end_round()
    assert [key for key in range(100) if kept.take(key) is not None] == list(range(50, 61))
    assert kept.nbytes == 0
