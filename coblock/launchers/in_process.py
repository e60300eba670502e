"""Agents as tasks of the coordinator's own event loop, on the in-memory transport."""

import asyncio
import math
from collections.abc import Mapping

from coblock.agents.agent import Agent
from coblock.agents.host import Disclosure
from coblock.agents.loading import Source
from coblock.coordinator.roster import Roster
from coblock.launchers import Launcher, Placement
from coblock.protocols.memory import MemoryPort


class InProcess(Launcher):
    def __init__(self) -> None:
        self._tasks: list[asyncio.Task[object]] = []

    def place(self, blocks: Mapping[str, Source], agents: int | None) -> Placement:
        """One agent hosts them all: one message a round, and one thread in the user's models."""
        super().place(blocks, 1)
        return {"local": dict(blocks)}

    async def start(self, agents: Placement, patience: float) -> Roster:
        port, own = MemoryPort(), Disclosure(everything=True)
        for name, sources in agents.items():
            agent = Agent(name, sources, port.link(name), disclosure=own, patience=math.inf)
            self._tasks.append(asyncio.create_task(agent.serve()))
        return Roster(port, dict.fromkeys(agents), patience, math.inf)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
