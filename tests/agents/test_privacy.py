"""What the transcript shows, and what it does not."""

import struct

import cvxpy as cp
import numpy as np
import pytest

from coblock import Block, Equals, ProxBlock, Rows
from coblock.testing import Harness

SECRETS = {"slope": 3.14159265, "limit": 27.1828183, "gain": 1.41421356, "wish": 0.57721566}
C = np.array([11.0, 22.0, 33.0, 44.0])
METHODS = ["auto", "two-block", "gauss-seidel", "jacobian", "variable-splitting"]
METHODS += ["back-substitution", "proximal-jacobian"]


def parties():
    blocks, hidden = {}, []
    for name, rows in (("a", [0, 1]), ("b", [1, 2]), ("c", [2, 3])):
        x, inner = cp.Variable(2, name="secret_x"), cp.Variable(name="secret_inner")
        cost = SECRETS["slope"] * cp.sum_squares(x) + cp.square(inner - SECRETS["wish"]) + 123.456
        couples = {"shared": Rows(rows, SECRETS["gain"] * x)}
        blocks[name] = Block(cost, [inner <= SECRETS["limit"]], couples)
        hidden.append((x, inner, cost))
    return blocks, hidden


def sent(harness):
    return b"".join(message.data for message in harness.transcript if message.from_agent)


def holds(data, number):
    """As msgpack writes a float, or as an array does; the last bits may differ."""
    return struct.pack(">d", number)[:6] in data or struct.pack("<d", number)[2:] in data


@pytest.mark.parametrize("method", METHODS)
async def test_no_model_data_variable_or_cost_leaves_an_agent(method):
    blocks, hidden = parties()
    async with Harness(blocks) as harness:
        result = await harness.solve({"shared": Equals(C)}, method=method)
    assert (result.status, result.objective, result.solutions) == ("optimal", None, {})
    private = [
        *SECRETS.values(),
        *(v for x, inner, cost in hidden for v in (*x.value, inner.value, cost.value)),
    ]
    assert not any(holds(sent(harness), number) for number in private)
    assert b"secret" not in sent(harness)
    assert holds(sent(harness), result.values["shared"]["a"][0])
    # Each is told about its own two rows, and about nobody else.
    for message in harness.transcript:
        if message.kind in ("prox", "nearest", "project"):
            assert message.body.question.target.size == 2
        if message.kind == "settle":
            assert message.body.question.prices.size == 2


async def test_the_cost_leaves_only_when_revealed():
    blocks, hidden = parties()
    async with Harness(blocks, reveal_cost=True) as harness:
        result = await harness.solve({"shared": Equals(C)})
    assert all(holds(sent(harness), cost.value) for _, _, cost in hidden)
    assert result.objective == pytest.approx(sum(cost.value for _, _, cost in hidden))


async def test_an_errors_text_stays_with_its_agent(caplog):
    def leaky(v, rho):
        raise ValueError("our margin is 42.5")

    async with Harness({"a": ProxBlock(leaky, {"shared": 4})}) as harness:
        result = await harness.solve({"shared": Equals(C)})
    assert "'a'" in result.message and "ValueError" in result.message
    assert b"margin" not in sent(harness)
    assert "our margin is 42.5" in caplog.text


async def test_a_shortfall_is_not_told_to_the_agents():
    async with Harness({"a": ProxBlock(lambda v, rho: np.clip(v, 0, 1), {"shared": 4})}) as harness:
        result = await harness.solve({"shared": Equals(C)})
    assert "short" in result.message
    assert not any(b"short" in message.data for message in harness.transcript)
