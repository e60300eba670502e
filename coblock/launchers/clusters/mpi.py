"""Agents on MPI ranks. Rank 0 runs the program; the others serve its jobs until it ends.

MPI carries only orders: a job to start, the address of a run whose jobs are to end, or None when
the program is over. The agents talk ZeroMQ.
"""

import asyncio
import atexit
import contextlib
import faulthandler
import functools
import os
import signal
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from coblock._runtime.background import BackgroundLoop
from coblock.agents.loading import Source
from coblock.launchers import Placement
from coblock.launchers.job import Job
from coblock.launchers.supervisor import POLL_SECONDS, Supervisor
from coblock.protocols.errors import InputError, missing_extra

_FAILURE = 5
_MEET_SECONDS = 300


@dataclass(frozen=True)
class _World:
    channel: Any  # a communicator of our own, so that the program's messages cannot mix with ours
    hosts: list[str]  # by rank


class MpiRanks(Supervisor):
    """On ranks other than 0, making one does not return."""

    def __init__(self) -> None:
        world = _enlist()
        self._channel, self.ranks = world.channel, len(world.hosts) - 1
        self._started: dict[int, Job] = {}
        if len(set(world.hosts)) > 1:
            # Many hosts resolve their own name to loopback, so only the others can tell which.
            self.listen_host, self.dial_host = "*", world.hosts[0]

    def place(self, blocks: Mapping[str, Source], agents: int | None) -> Placement:
        return super().place(blocks, min(agents or self.ranks, self.ranks))

    def _spawn(self, job: Job) -> None:
        rank = len(self._started) + 1
        self._started[rank] = job
        self._channel.send(job, rank)

    def _ending(self, job: Job) -> None:
        """MPI cannot replace a rank: the loss of one ends them all."""

    async def _end_all(self) -> None:
        while self._started:
            rank, job = self._started.popitem()
            self._channel.send(job.address, rank)


@functools.cache
def _enlist() -> _World:
    # MPI waits for ever for a rank that ended before it got here, and Python cannot interrupt it.
    faulthandler.dump_traceback_later(_MEET_SECONDS, exit=True, file=2)
    try:
        world = _meet()
    finally:
        faulthandler.cancel_dump_traceback_later()
    if world.channel.rank:
        _host(world.channel)

    @atexit.register
    def release() -> None:
        for rank in range(1, len(world.hosts)):
            world.channel.send(None, rank)

    return world


def _meet() -> _World:
    try:
        from mpi4py import MPI
    except ImportError:
        raise missing_extra("The MPI launcher", "mpi") from None
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"mpi4py found no MPI ({cause}). One comes with: pip install mpich"
        ) from None
    if MPI.COMM_WORLD.size < 2:
        raise InputError(
            "The MPI launcher needs 2 ranks or more, and sees one. Start this with "
            "`mpiexec -n 4` or `srun -n 4`, from the same MPI that mpi4py uses."
        )
    channel = MPI.COMM_WORLD.Dup()
    return _World(channel, channel.allgather(MPI.Get_processor_name()))


def _host(channel: Any) -> NoReturn:
    """Exits with 0, so that the job's exit code is rank 0's."""
    sys.stdout.flush()
    os.dup2(2, 1)  # a block's prints must not spoil --json
    with contextlib.suppress(ValueError):  # not on the main thread
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)  # rank 0 gets it too, and needs time to save
    BackgroundLoop().run(_obey(channel), lambda: None)
    raise SystemExit(0)


async def _obey(channel: Any) -> None:
    agents: dict[str, asyncio.Task[None]] = {}
    while True:
        while not channel.iprobe(0):  # MPI's own waiting would spin a whole core
            await asyncio.sleep(POLL_SECONDS)
        order = channel.recv(source=0)
        if isinstance(order, Job):
            agents[order.address] = asyncio.create_task(_serve(order, channel))
            continue
        ending = [agents.pop(address) for address in ([order] if order else list(agents))]
        for agent in ending:
            agent.cancel()
        await asyncio.gather(*ending, return_exceptions=True)
        if order is None:
            return


async def _serve(job: Job, channel: Any) -> None:
    try:
        await job.serve_async()
    except Exception as error:  # rank 0 may be gone, and then nobody else would end the job
        print(f"Error: rank {channel.rank}: {error}", file=sys.stderr, flush=True)
        channel.Abort(_FAILURE)
