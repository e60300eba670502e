"""Forwarders, slow links and host names, with real processes."""

import asyncio
import subprocess
import sys

import numpy as np
import pytest

import coblock
from coblock.agents.agent import Agent
from coblock.agents.host import Disclosure
from coblock.agents.participant import Participant
from coblock.agents.worker import Worker
from coblock.coordinator.membership.roster import Roster
from coblock.protocols.transport.memory import MemoryLink, MemoryPort
from coblock.protocols.wire.messages import Prepare, Prox
from coblock.testing.virtual_clock import run_virtually
from commands import COST, invoke, until
from forwarder import Forwarder

WIDE = """
import numpy as np, coblock
def make(centre):
    rows = coblock.Rows(np.arange(ROWS), ROWS)
    return coblock.ProxBlock(lambda v, rho: (rho * v + 2 * centre) / (rho + 2), {"power": rows})
def a(): return make(1.0)
def b(): return make(2.0)
"""
# Mounts over /etc/hosts where only this process sees it, on a network of loopback alone.
PRIVATE = """ip link set lo up && mount --bind hosts /etc/hosts &&
mount --bind nsswitch.conf /etc/nsswitch.conf && echo ready && exec cat"""


def key(name):
    return "--key", f"keys/{name}.secret"


def test_an_agent_behind_a_forwarder_waits_for_its_coordinator(site):
    invoke("keys", site.run_file)
    with Forwarder(site.address) as forwarder:
        agents = [site.agent(n, *key(n), "--reveal-cost", via=forwarder.address) for n in "ab"]
        until(lambda: forwarder.hang_ups > 60 or agents[0].poll() is not None)
        assert [agent.poll() for agent in agents] == [None, None], agents[0].errors()
        assert site.coordinator().json()["objective"] == pytest.approx(COST, rel=1e-5)
        for agent in agents:
            agent.ends()


def test_behind_a_forwarder_silence_and_a_wrong_key_are_told_apart(site):
    invoke("keys", site.run_file)
    with Forwarder(site.address) as forwarder:
        alone = site.agent("a", *key("a"), "--patience", 0.6, via=forwarder.address).ends(5)
        assert f"No word from the coordinator at {forwarder.address} for 3 s" in alone.errors()
        site.coordinator()
        wrong = site.agent("a", *key("a"), "--coordinator-key", "09" * 32, via=forwarder.address)
        assert "another public key" in wrong.ends(5).errors()


def run_over_a_slow_link(site, rows, rate, *flags):
    """Agent b is at its far end. Returns the coordinator, and the link."""
    site.touch("party.py", WIDE.replace("ROWS", str(rows)))
    site.touch("run.toml", f"[couplings.power]\nequals = {[5.0] * rows}\n[agents.a]\n[agents.b]\n")
    invoke("keys", site.run_file)
    with Forwarder(site.address, rate) as link:
        coordinator = site.coordinator("--patience", 3, *flags)
        until(lambda: "Listening" in coordinator.errors())
        site.agent("a", *key("a"))
        far = site.agent("b", *key("b"), "--patience", 3, via=link.address)
        assert far.wait(600) == coordinator.wait(10), far.errors()
    assert link.connections == 1 and "silent" not in coordinator.errors()
    return coordinator, link


def test_bytes_that_are_moving_are_not_silence(site):
    """The hello and the answer each take longer than the patience, and the question twice that."""
    vector = 8 * 10_000
    coordinator, link = run_over_a_slow_link(site, 10_000, 20_000, "--max-rounds", 1)
    assert coordinator.json(4)["rounds"] == 1
    # Nothing went twice. Up: rows and answer. Down: target, ρ and prices.
    assert link.up < 2.2 * vector and link.down < 3.2 * vector


@pytest.mark.slow
@pytest.mark.timeout(700)
def test_100_000_rows_converge_at_2_mbit(site):
    coordinator, _ = run_over_a_slow_link(site, 100_000, 250_000)
    result = coordinator.json()
    assert result["prices"]["power"] == pytest.approx([2.0] * 100_000, rel=1e-4)


@pytest.fixture
def private_host(site):
    """The prefix of a command that knows only the names in the file `hosts`."""
    site.touch("hosts", "::1 six\n127.0.0.1 both\n::1 both\n")
    site.touch("nsswitch.conf", "hosts: files\n")
    command = ["unshare", "-nm", "sh", "-c", PRIVATE]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    if sys.platform != "linux":
        pytest.skip("needs Linux")
    with subprocess.Popen(command, cwd=site.folder, **pipes) as holder:
        if holder.stdout.readline() != b"ready\n":
            pytest.skip(f"cannot make namespaces here: {holder.stderr.read().decode()}")
        yield "nsenter", "-t", str(holder.pid), "-n", "-m", f"--wd={site.folder}"


def test_ipv6_names_work_and_one_that_does_not_resolve_is_reported(site, private_host):
    site.address = "tcp://six:5555"
    coordinator = site.coordinator(prefix=private_host)
    a = site.agent("a", via="tcp://both:5555", prefix=private_host)  # its first number is deaf
    b = site.agent("b", via="tcp://later:5555", prefix=private_host)
    until(lambda: "tcp://later:5555 does not resolve" in b.errors())
    with open(site.folder / "hosts", "a") as hosts:
        hosts.write("::1 later\n")
    assert coordinator.json()["status"] == "optimal"
    a.ends(), b.ends()


class BlindLink(MemoryLink):
    """Takes 12 s over a `prox`, cannot see it moving, and loses it when it redials."""

    def open(self, receive, refused):
        self._queue, self._free = [], 0.0
        loop = asyncio.get_running_loop()

        def in_turn(data):
            self._free = max(self._free, loop.time()) + (12 if b"prox" in data else 1e-3)
            self._queue.append(loop.call_at(self._free, receive, data))

        super().open(in_turn, refused)

    def redial(self):
        for delivery in self._queue:
            delivery.cancel()
        self._free = 0.0


async def test_where_moving_bytes_cannot_be_seen_each_try_gets_more_time():
    async def solve():
        port = MemoryPort()
        roster = Roster(port, {"a": None}, 60, 60)
        block = {"a": coblock.ProxBlock(lambda v, rho: v / 2, {"power": 1})}
        link, told = BlindLink(port, "a", b"1:a"), Disclosure()
        agent = asyncio.create_task(
            Agent(Participant("a", block, told), link, worker=Worker()).serve()
        )
        await roster.gather()
        await roster.prepare({"a": Prepare()})
        replies = await roster.ask({"a": (Prox(np.full(1, 6.0), np.ones(1)), None)})
        await roster.dismiss("optimal", "")
        agent.cancel()
        await asyncio.wait([agent])
        return replies["a"].values

    assert await run_virtually(solve()) == [3]
