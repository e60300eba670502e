"""The harness catches what it promises to."""

import asyncio
import threading

import pytest

from coblock import Equals, ProxBlock
from coblock.testing import Harness


async def test_a_solve_that_hangs_times_out_while_its_agent_still_beats():
    release = threading.Event()
    blocks = {"a": ProxBlock(lambda v, rho: release.wait() * v, {"load": 1})}
    with pytest.raises(TimeoutError):
        async with Harness(blocks, timeout=2.5) as harness:
            await harness.solve({"load": Equals(1)})
    release.set()
    assert any(message.kind == "beat" and message.body.busy for message in harness.transcript)


async def test_a_leaked_task_fails_the_test():
    with pytest.raises(AssertionError, match="Still running"):
        async with Harness({"a": ProxBlock(lambda v, rho: v, {"load": 1})}):
            leaked = asyncio.create_task(asyncio.sleep(60))
    leaked.cancel()
