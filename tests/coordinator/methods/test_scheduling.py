"""Who is asked together, and what each is told."""

import numpy as np
import pytest

from coblock import Agree, Equals, ProxBlock, Rows
from coblock.testing import Harness


def pulled_to(centre, couples):
    return ProxBlock(lambda v, rho: (rho * v + centre) / (rho + 1), couples)


def bursts(transcript):
    """The sets of agents that were asked before any of them answered."""
    groups = [set()]
    for message in transcript:
        if message.kind == "prox":
            groups[-1].add(message.agent)
        elif message.kind == "reply" and groups[-1]:
            groups.append(set())
    return ["".join(sorted(group)) for group in groups[:-1]]


def chain():
    rows = {"a": [0, 1], "b": [2, 3], "c": [1, 2], "d": [0, 3]}
    return {name: pulled_to(i, {"rows": Rows(own)}) for i, (name, own) in enumerate(rows.items())}


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("auto", ["abcd"]),
        ("jacobian", ["abcd"]),
        ("variable-splitting", ["abcd"]),
        ("proximal-jacobian", ["abcd"]),
        ("two-block", ["ab", "cd"]),
        ("gauss-seidel", ["ab", "cd"]),
        ("back-substitution", ["ab", "cd"]),
    ],
)
async def test_all_that_can_be_asked_together_are(method, expected):
    async with Harness(chain()) as harness:
        await harness.solve({"rows": Equals(np.arange(4))}, method=method, max_rounds=2)
    assert bursts(harness.transcript) == expected * 2


@pytest.mark.parametrize("method", ["gauss-seidel", "back-substitution"])
async def test_blocks_on_shared_rows_are_asked_in_turn(method):
    blocks = {name: pulled_to(i, {"rows": 2}) for i, name in enumerate("abc")}
    async with Harness(blocks) as harness:
        await harness.solve({"rows": Equals([1, 2])}, method=method, max_rounds=1)
    assert bursts(harness.transcript) == ["a", "b", "c"]


async def test_two_block_consensus_asks_everyone_at_once():
    blocks = {name: pulled_to(i, {"x": 2}) for i, name in enumerate("abc")}
    async with Harness(blocks) as harness:
        result = await harness.solve({"x": Agree()}, method="two-block")
    assert set(bursts(harness.transcript)) == {"abc"}
    np.testing.assert_allclose(result.values["x"]["a"], 1.0, atol=1e-5)
