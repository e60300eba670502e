"""The dual values of a block's own constraints, against the central solve's."""

from functools import partial
from itertools import chain

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import Block, Equals

DEMAND = np.array([3.0, 1.0])


def parts():
    x, y = cp.Variable(2, name="x"), cp.Variable(2, name="y")
    limits = [cp.abs(x) <= [1, 5], cp.sum(x) == 1.5, x >= -9]
    return {
        "cheap": (cp.sum(cp.exp(x / 2)), limits, {"power": x}),
        "dear": (-np.array([1.0, 3]) @ y, [cp.SOC(cp.Constant(3.0), y), y[0] >= 0], {"power": y}),
        "spare": (
            cp.sum_squares(z := cp.Variable(2, name="z")),
            [cp.abs(z[1]) <= 0.4],
            {"power": z},
        ),
    }


def flat(duals):
    return np.concatenate([flat(d) if isinstance(d, list) else np.ravel(d) for d in duals] or [[]])


@pytest.mark.parametrize(("options", "solver"), [({}, None), ({}, "SCS"), ({"agents": 1}, None)])
def test_duals_are_those_of_the_central_solve(options, solver):
    central = parts()
    costs, limits, couples = zip(*central.values(), strict=True)
    balance = sum(couple["power"] for couple in couples) == DEMAND
    cp.Problem(cp.Minimize(sum(costs)), [*chain(*limits), balance]).solve("CLARABEL")

    own = parts()
    blocks = {name: partial(Block, *part, solver=solver) for name, part in own.items()}
    result = coblock.solve(blocks, {"power": Equals(DEMAND)}, **options)
    for name, (_, constraints, _) in central.items():
        expected = flat([constraint.dual_value for constraint in constraints])
        assert len(result.duals[name]) == len(constraints)
        np.testing.assert_allclose(flat(result.duals[name]), expected, atol=2e-4)
        if "agents" not in options:
            in_place = flat([constraint.dual_value for constraint in own[name][1]])
            np.testing.assert_allclose(in_place, expected, atol=2e-4)
    assert np.abs(flat(result.duals["cheap"])).max() > 0.1
    assert list(result.solutions["cheap"]) == ["x"]
