"""Agents as processes on this machine, on loopback with throwaway keys."""

import asyncio
import contextlib
import logging
import math
import os
import pickle
import subprocess
import sys
import threading
from collections import Counter

from coblock.coordinator.roster import Roster
from coblock.launchers import Launcher, Placement
from coblock.launchers.job import Job, pack_factories
from coblock.protocols.errors import NetworkError
from coblock.protocols.keys import KeyPair
from coblock.protocols.zeromq import ZmqPort

log = logging.getLogger("coblock")

_RESTARTS = 3  # in a row, with no question answered in between
_POLL_SECONDS = 0.1
_THREAD_CAPS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


class Processes(Launcher):
    def __init__(self) -> None:
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._feeders: list[threading.Thread] = []
        self._watcher: asyncio.Task[None] | None = None

    async def start(self, agents: Placement, patience: float) -> Roster:
        factories = {name: pack_factories(sources) for name, sources in agents.items()}
        ours, theirs = KeyPair.generate(), {name: KeyPair.generate() for name in agents}
        public = {name: keys.public for name, keys in theirs.items()}
        port = ZmqPort("tcp://127.0.0.1:*", ours, set(public.values()))
        roster = Roster(port, public, patience, math.inf)
        path = [os.path.abspath(entry) for entry in sys.path]
        self._jobs = {
            name: Job(name, factories[name], path, port.address, keys, ours.public, patience)
            for name, keys in theirs.items()
        }
        try:
            for name in agents:
                self._spawn(name)
        except BaseException:
            roster.close()
            raise
        self._watcher = asyncio.create_task(self._watch(roster))
        return roster

    async def stop(self) -> None:
        if self._watcher:
            self._watcher.cancel()
            await asyncio.wait([self._watcher])
        for child in self._children.values():
            child.kill()  # an agent holds nothing but caches
        for feeder in self._feeders:
            feeder.join()
        for child in self._children.values():
            _reap(child)

    def _spawn(self, name: str) -> None:
        threads = str(max(1, (os.cpu_count() or 1) // len(self._jobs)))
        try:
            self._children[name] = child = subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", "coblock.launchers.child"],
                stdin=subprocess.PIPE,
                stdout=2,  # a block's prints must not spoil --json
                env=dict.fromkeys(_THREAD_CAPS, threads) | dict(os.environ),
                start_new_session=True,  # Ctrl-C is the coordinator's to handle
            )
        except OSError as error:
            raise NetworkError(f"Cannot start agent {name!r}: {error.strerror}.") from None
        # A large job fills the pipe until the child has started.
        self._feeders.append(threading.Thread(target=_feed, args=(child, self._jobs[name])))
        self._feeders[-1].start()

    async def _watch(self, roster: Roster) -> None:
        deaths: Counter[tuple[str, int]] = Counter()
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            for name, child in self._children.items():
                if self.leaving or child.poll() is None:
                    continue
                _reap(child)
                code = child.returncode
                how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
                deaths[name, roster.exchanges] += 1
                if deaths[name, roster.exchanges] > _RESTARTS:
                    return roster.give_up(name, f"{how}, and again after {_RESTARTS} restarts.")
                log.warning("Agent %r %s; restarting it.", name, how)
                try:
                    self._spawn(name)
                except NetworkError as error:
                    return roster.give_up(name, f"{how}. {error}")


def _feed(child: subprocess.Popen[bytes], job: Job) -> None:
    assert child.stdin
    with contextlib.suppress(OSError, ValueError):  # it died first, which the watcher reports
        child.stdin.write(pickle.dumps(job))
        child.stdin.flush()


def _reap(child: subprocess.Popen[bytes]) -> None:
    assert child.stdin
    with contextlib.suppress(OSError):
        child.stdin.close()
    child.wait()
