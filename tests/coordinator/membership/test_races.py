"""One fault at a time, placed at the worst moment."""

import asyncio
import ctypes
import logging
import signal
import threading
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import Equals, ProxBlock
from coblock.agents.host import Disclosure
from coblock.agents.oracle import BlockError
from coblock.protocols.wire import codec
from coblock.protocols.wire import messages as m
from coblock.testing import Faults, Harness, Message
from coblock.testing.faults import Simulation
from coblock.testing.virtual_clock import run_virtually

LOAD, COST = {"load": Equals([4.0])}, 8.0
CALM = Faults(0, 0, 0, 0, 0, 0, 0)


def square(before=lambda: None):
    def prox(v, rho):
        before()
        return rho * v / (rho + 2)

    return ProxBlock(prox, {"load": 1}, cost=lambda x: x @ x)


def modelled():
    x = cp.Variable(1)
    return coblock.Block(cp.sum_squares(x), couples={"load": x})


class Scripted(Simulation):
    """Calls `script` at the first message of `kind` to or from "a", and loses that message."""

    def __init__(self, kind, script):
        super().__init__(CALM, Disclosure(everything=True), [], Counter())
        self.kind, self.script = kind, script

    def carry(self, agent, upward, data, deliver):
        if self.script and agent == "a" and Message(agent, upward, data).kind == self.kind:
            script, self.script = self.script, None
            script(self)
        else:
            super().carry(agent, upward, data, deliver)

    def kill(self, name="a"):
        self._lives[name].cancel()

    async def run(self, a=square):
        result = await run_virtually(self.solve({"a": a, "b": square}, LOAD, {}))
        assert self.script is None
        return result


def kill_after_it_has_settled(network):
    asyncio.get_running_loop().call_later(0.1, network.kill, "b")


@pytest.mark.parametrize("block", [square, modelled])
@pytest.mark.parametrize("script", [Scripted.kill, kill_after_it_has_settled])
async def test_an_agent_restarted_at_the_close_still_gets_its_solution(script, block):
    result = await Scripted("settle", script).run(block)
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(COST, rel=1e-5)
    for name in "ab":
        np.testing.assert_allclose(list(result.solutions[name].values()), [[2]], rtol=1e-5)


@pytest.mark.parametrize("stale", ["welcome", "rejoin"])
async def test_a_message_from_an_earlier_epoch_is_harmless(stale):
    def script(network):
        hello = next(x.body for x in network.transcript if (x.agent, x.kind) == ("a", "hello"))
        message = m.Welcome(hello.instance, 1) if stale == "welcome" else m.Rejoin()
        network.send(b"1:a", codec.encode(message))

    assert (await Scripted("prox", script).run()).objective == pytest.approx(COST, rel=1e-5)


async def test_a_dead_instances_late_hello_does_not_lock_out_the_live_one(caplog):
    def script(network):
        hello = next(x.body for x in network.transcript if (x.agent, x.kind) == ("a", "hello"))
        ghost, loop = codec.encode(m.Hello("a", 1, hello.blocks)), asyncio.get_running_loop()
        network._cut_off["a"] = loop.time() + 10
        loop.call_later(8, network._to_coordinator, b"0:a", ghost)

    with caplog.at_level(logging.INFO, "coblock"):
        result = await Scripted("prox", script).run()
    assert result.objective == pytest.approx(COST, rel=1e-5)
    assert "rejoined" in caplog.text and "Refused" not in caplog.text


async def test_a_lost_stop_is_sent_again():
    network = Scripted("stop", lambda network: None)
    assert (await network.run()).status == "optimal"
    assert ("a", "bye") in [(x.agent, x.kind) for x in network.transcript]


async def test_a_restarted_agent_that_cannot_load_ends_the_run_by_name():
    once = [square()]
    result = await Scripted("prox", Scripted.kill).run(lambda: once.pop())
    assert result.status == "agent-failed"
    assert "'a' failed: it raised IndexError" in result.message


async def test_a_session_outlives_a_block_that_raised_while_another_was_solving():
    divisors, release = [0], threading.Event()
    blocks = {"a": square(lambda: divisors and 1 / divisors.pop()), "b": square(release.wait)}
    async with Harness(blocks, reveal_cost=True) as harness:
        assert "ZeroDivisionError" in (await harness.solve(LOAD)).message
        release.set()
        assert (await harness.solve(LOAD)).objective == pytest.approx(COST, rel=1e-5)


async def test_cancelling_stops_the_agents():
    entered, release, before = threading.Event(), threading.Event(), asyncio.all_tasks()
    blocks = {"a": square(lambda: (entered.set(), release.wait())), "b": square()}
    solving = asyncio.create_task(coblock.solve_async(blocks, LOAD))
    await asyncio.to_thread(entered.wait)
    solving.cancel()
    with pytest.raises(asyncio.CancelledError):
        await solving
    release.set()
    assert asyncio.all_tasks() == before


@pytest.fixture
def hang_after_ctrl_c():
    release = threading.Event()

    def hang(presses=1):
        for _ in range(presses):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            release.wait(0.7)
        release.wait()
        return square()

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield hang
    release.set()
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.parametrize("stage", ["loading", "solving"])
def test_ctrl_c_ends_a_run_whose_block_never_returns(hang_after_ctrl_c, stage):
    a = hang_after_ctrl_c if stage == "loading" else square(hang_after_ctrl_c)
    assert coblock.solve({"a": a, "b": square()}, LOAD).status == "interrupted"


def test_a_second_ctrl_c_is_raised(hang_after_ctrl_c):
    with pytest.raises(KeyboardInterrupt):
        coblock.solve({"a": square(lambda: hang_after_ctrl_c(2)), "b": square()}, LOAD)
    assert "coblock" not in [thread.name for thread in threading.enumerate()]


def test_a_pause_of_the_whole_process_is_nobodys_failure():
    pauses = [3]  # PyDLL keeps the global lock
    blocks = {"a": square(lambda: pauses and ctypes.PyDLL(None).sleep(pauses.pop())), "b": square()}
    assert coblock.solve(blocks, LOAD, patience=2).status == "optimal"


async def test_the_time_limit_also_bounds_the_close_of_a_run_without_a_solution():
    def infeasible():
        raise BlockError("no point meets its limits", "infeasible")

    release = threading.Event()
    async with Harness({"a": square(infeasible), "b": square(release.wait)}, timeout=10) as harness:
        assert (await harness.solve(LOAD, time_limit=2)).status == "infeasible"
        release.set()
        await harness.solve(LOAD)  # waits for "b", whose thread would otherwise count as a leak
