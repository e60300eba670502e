"""A block is infeasible or unbounded only on a proof, whatever Clarabel says."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from coblock import Block
from coblock.agents.solver import certificates
from coblock.agents.solver.conic import clarabel
from coblock.extend import BlockError


def limits(kind, x, u, room):
    """They can be met just if `room` is positive."""
    X = cp.Variable((2, 2), symmetric=True)
    return {
        "linear": [x >= u, cp.sum(x) <= (2 + room) * u],
        "equations": [x[0] + x[1] == 2 * u, x[0] - x[1] == 0, x[0] <= (1 + room) * u],
        "squares": [x >= u, cp.sum(cp.square(x)) <= (2 + room) * u**2],
        "norm": [x[0] >= u, cp.norm(x) <= (1 + room) * u],
        "inv_pos": [x <= u, cp.sum(cp.inv_pos(x)) <= (2 + room) / u],
        "log": [x <= (1 + room) * u, cp.sum(cp.log(x)) >= 2 * np.log(u)],
        "power": [x >= u, cp.power(x[0], 1.5, approx=False) <= (1 + room) * u**1.5],
        "matrix": [X >> 0, cp.diag(X) == x, X[0, 1] == u, x <= (1 + room) * u],
    }[kind]


KINDS = ["linear", "equations", "squares", "norm", "inv_pos", "log", "power", "matrix"]


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
@pytest.mark.parametrize("kind", KINDS)
def test_infeasibility_is_proved_in_any_units(kind, unit):
    x = cp.Variable(2)
    with pytest.raises(BlockError) as raised:
        Block(0, limits(kind, x, unit, -1e-3), {"c": x}).prox(np.zeros(2), np.ones(2), 0.0)
    assert raised.value.kind == "infeasible"
    for room in (1e-3, 0.0):
        assert certificates.fault(Block(0, limits(kind, x, unit, room), {"c": x}).program) is None


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
def test_unboundedness_is_proved_in_any_units(unit):
    x, y = cp.Variable(), cp.Variable(2)
    for rays in ([y[0] >= y[1] + unit], [cp.norm(y) <= 2 * y[0] - unit], [y[1] ** 2 <= y[0]]):
        with pytest.raises(BlockError) as raised:
            block = Block(-y[0] / unit, [*rays, x >= unit], {"c": x})
            block.prox(np.zeros(1), np.full(1, unit**-2), 0.0)
        assert raised.value.kind == "unbounded"
    ball = Block(-y[0] / unit, [cp.sum_squares(y) <= unit**2], {"c": x})
    assert certificates.fault(ball.program) is None


@pytest.mark.parametrize("kind", KINDS)
def test_a_made_up_certificate_is_not_believed(kind, monkeypatch):
    honest = clarabel.attempt
    lying = lambda *given: replace(honest(*given), status="PrimalInfeasible")  # noqa: E731
    monkeypatch.setattr(clarabel, "attempt", lying)
    x = cp.Variable(2)
    assert certificates.fault(Block(0, limits(kind, x, 1.0, 1e-9), {"c": x}).program) is None


def test_a_narrow_window_far_from_the_origin_is_not_infeasible():
    x = cp.Variable()
    for width, expected in ((1.0, None), (-600.0, certificates.INFEASIBLE)):
        block = Block(0, [x >= 1.8e9, x <= 1.8e9 + width], {"c": x})
        assert certificates.fault(block.program) == expected
