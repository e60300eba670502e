"""Whole problems with squares and inverses in their limits, in VA, in Hz and in per unit."""

import cvxpy as cp
import numpy as np
import pytest

import coblock


def inverters(rng, unit):
    """Each party's cost, limits and entries, and the totals that they must reach."""
    parties = []
    for price in rng.uniform(20, 60, 4):
        power = cp.Variable((2, 2))
        limit = cp.square(power[0]) + cp.square(power[1]) <= (1.1 * unit) ** 2
        parties.append((price * cp.sum(power[0]) / unit, [power[0] >= 0, limit], power))
    return parties, unit * np.array([rng.uniform(2, 3, 2), rng.uniform(1, 2, 2)])


def offloading(rng, unit):
    parties, units = [], np.array([unit, unit**1.5])
    for work in rng.uniform(0.5, 1.5, (4, 2)):
        share = cp.Variable(2)
        delay = (work * units) @ cp.inv_pos(share)
        parties.append((delay, [delay <= 2.1], share))
    return parties, 4.4 * units


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(
    ("model", "unit"), [(inverters, 1e4), (inverters, 1e-4), (offloading, 1e6)]
)
def test_the_optimum_is_that_in_tame_units(model, unit, split):
    def whole(unit):
        parties, totals = model(np.random.default_rng(0), unit)
        costs, limits, entries = zip(*parties, strict=True)
        shared = sum(entries) == totals
        problem = cp.Problem(cp.Minimize(sum(costs)), [*(c for own in limits for c in own), shared])
        return problem, shared, parties, totals

    problem, shared, parties, totals = whole(unit)
    blocks = {str(n): coblock.Block(*own[:2], {"c": own[2]}) for n, own in enumerate(parties)}
    given = coblock.split(problem, [shared]) if split else (blocks, {"c": coblock.Equals(totals)})
    result = coblock.solve(*given)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(whole(1.0)[0].solve("CLARABEL"), rel=1e-5)
