"""Mistakes between blocks, couplings and settings are caught by name, before round one."""

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import Agree, AtMost, Block, Equals, InputError, ProxBlock, Rows


def block(shape=3, name="power", index=None):
    x = cp.Variable(shape)
    return Block(cp.sum_squares(x), couples={name: x if index is None else Rows(index, x)})


def sharing_a_variable():
    x = cp.Variable(3, name="output")
    return {name: Block(cp.sum_squares(x), couples={"power": x}) for name in "ab"}


POWER = {"power": Equals([1, 2, 3])}
PROBLEMS = {
    "'b' couples to 'pwoer'.*Did you mean 'power'": ({"b": lambda: block(name="pwoer")}, POWER),
    "No block touches coupling 'heat'": ({"a": block}, {**POWER, "heat": AtMost(1)}),
    "No block touches row 2 of coupling 'power'": ({"a": lambda: block(2, index=[0, 1])}, POWER),
    r"'b'.*shape \(4,\).*shape \(3,\)": ({"a": block, "b": lambda: block(4)}, POWER),
    r"'b'.*\(3, 2\).*\(2, 3\)": (
        {"a": lambda: block((2, 3)), "b": lambda: block((3, 2))},
        {"power": Agree()},
    ),
    "'a'.*at row 7.*has 3 rows": ({"a": lambda: block(2, index=[0, 7])}, POWER),
    "'a'.*twice at the same row": ({"a": lambda: block(2, index=[2, -1])}, POWER),
    "'output' is in both 'a' and 'b'": (sharing_a_variable(), POWER),
    "'power' has NaN in row 1": ({"a": block}, {"power": Equals([1, np.nan, 3])}),
    "'power' has inf in row 0": ({"a": block}, {"power": Equals(np.inf)}),
    "'power' must be Equals": ({"a": block}, {"power": [1, 2, 3]}),
    "'a'.*Expected a Block": ({"a": 5}, POWER),
    "blocks must be a dict": ([block], POWER),
    "no blocks": ({}, POWER),
    "no couplings": ({"a": block}, {}),
}
SETTINGS = {
    "rho must be a positive number, not 0": {"rho": 0},
    "rho must be a positive number, not -1": {"rho": -1},
    "rho must be a positive number, not nan": {"rho": np.nan},
    "tol must be between 0 and 1": {"tol": 0},
    "max_rounds must be a whole number": {"max_rounds": 0},
    "Did you mean 'jacobian'": {"method": "jacobi"},
    "Did you mean 'max_rounds'": {"max_round": 5},
    "Did you mean 'gamma'": {"method": "proximal-jacobian", "method_options": {"gama": 1}},
    "gamma must be between 0 and 2": {
        "method": "proximal-jacobian",
        "method_options": {"gamma": 2},
    },
    "alpha must be between 0 and 1": {
        "method": "back-substitution",
        "method_options": {"alpha": 1},
    },
    "'power' ties three or more": {"method": "two-block"},
    "agents must be a whole number": {"agents": -1},
    "must be given as a function": {"agents": 1},
}


@pytest.mark.parametrize("complaint", PROBLEMS)
def test_a_mistake_in_the_problem(complaint):
    rounds = []
    with pytest.raises(InputError, match=complaint):
        coblock.solve(*PROBLEMS[complaint], callback=rounds.append)
    assert not rounds


@pytest.mark.parametrize("complaint", SETTINGS)
def test_a_mistake_in_the_settings(complaint):
    with pytest.raises(InputError, match=complaint):
        coblock.solve({name: block() for name in "abc"}, POWER, **SETTINGS[complaint])


def test_two_block_refuses_an_odd_ring():
    blocks = {
        f"b{i}": ProxBlock(lambda v, rho: v, {"ring": Rows([i, (i + 1) % 3])}) for i in range(3)
    }
    with pytest.raises(InputError, match="'ring' ties two"):
        coblock.solve(blocks, {"ring": Equals(1)}, method="two-block")


@pytest.mark.parametrize(
    ("prox", "cause"),
    [
        (lambda v, rho: 1 / 0, r"ZeroDivisionError: division by zero (test_mistakes.py, line"),
        (lambda v, rho: v * np.nan, "NaN"),
        (lambda v, rho: v[:2], "shape (2,), not (3,)"),
        (lambda v, rho: None, "did not return real numbers"),
    ],
)
def test_a_failing_block_ends_the_run_with_its_name_and_the_cause(prox, cause):
    result = coblock.solve({"sound": block(), "broken": ProxBlock(prox, {"power": 3})}, POWER)
    assert result.status == "agent-failed"
    assert "'broken'" in result.message
    assert cause in result.message
