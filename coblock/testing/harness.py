"""The in-process harness."""

import asyncio
import math
import threading
from collections.abc import Callable, Mapping
from typing import Self, Unpack

from coblock.agents.agent import Agent
from coblock.agents.host import Disclosure
from coblock.agents.loading import Source
from coblock.coordinator.couplings import Coupling
from coblock.coordinator.result import Result
from coblock.coordinator.roster import Roster
from coblock.launchers import Launcher, Placement
from coblock.options import SolveOptions
from coblock.protocols.memory import MemoryPort
from coblock.session import Session
from coblock.testing.transcript import Message


class Harness:
    """An agent for each block, which tells the coordinator no more than a remote one would.

    Use it with `async with`. A solve that outlasts `timeout` seconds raises `TimeoutError`, and a
    task or thread that outlives the harness raises `AssertionError`.
    """

    def __init__(
        self, blocks: Mapping[str, Source], *, reveal_cost: bool = False, timeout: float = 60.0
    ) -> None:
        self.transcript: list[Message] = []
        self._timeout = timeout
        launcher = _Recorded(self.transcript, Disclosure(cost=reveal_cost))
        self._session = Session(blocks, launcher=launcher)

    async def solve(
        self, couplings: Mapping[str, Coupling], **options: Unpack[SolveOptions]
    ) -> Result:
        """As `Session.solve_async`."""
        async with asyncio.timeout(self._timeout):
            return await self._session.solve_async(couplings, **options)

    async def __aenter__(self) -> Self:
        self._before = _running()
        return self

    async def __aexit__(self, kind: object, *error: object) -> None:
        await self._session.close_async()
        if kind is None and (leaked := _running() - self._before):
            raise AssertionError(f"Still running after the harness closed: {leaked}")


def _running() -> set[object]:
    return {*asyncio.all_tasks(), *threading.enumerate()}


class _RecordingPort(MemoryPort):
    def __init__(self, transcript: list[Message]) -> None:
        super().__init__()
        self._transcript = transcript

    def carry(self, agent: str, upward: bool, data: bytes, deliver: Callable[[], None]) -> None:
        self._transcript.append(Message(agent, upward, data))
        super().carry(agent, upward, data, deliver)


class _Recorded(Launcher):
    def __init__(self, transcript: list[Message], disclosure: Disclosure) -> None:
        self._port, self._disclosure = _RecordingPort(transcript), disclosure
        self._tasks: list[asyncio.Task[object]] = []

    async def start(self, agents: Placement, patience: float) -> Roster:
        roster = Roster(self._port, dict.fromkeys(agents), patience, math.inf)

        async def serve(name: str) -> None:
            link = self._port.link(name)
            try:
                await Agent(name, agents[name], link, disclosure=self._disclosure).serve()
            except Exception as error:
                roster.give_up(name, f"ended: {error}")

        self._tasks = [asyncio.create_task(serve(name)) for name in agents]
        return roster

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
