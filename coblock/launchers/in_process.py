"""Agents as tasks of the coordinator's own event loop, on the in-memory transport."""

import asyncio
import math
from collections.abc import Mapping

from coblock.agents.agent import Agent
from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure
from coblock.agents.loading import Source, build_blocks
from coblock.agents.participant import Participant
from coblock.agents.worker import SharedWorker
from coblock.coordinator.membership.roster import Roster
from coblock.launchers import Launcher, Placement, guards
from coblock.protocols.errors import InputError
from coblock.protocols.keys import KeyPair
from coblock.protocols.transport.memory import MemoryPort
from coblock.splitting.source import gathered


class InProcess(Launcher):
    def __init__(self, port: MemoryPort | None = None, told: Disclosure | None = None) -> None:
        self._port, self._told = port or MemoryPort(), told
        self._tasks: list[asyncio.Task[None]] = []
        self._worker: SharedWorker | None = None

    def place(self, blocks: Mapping[str, Source], agents: int | None) -> Placement:
        """One agent hosts them all: one message a round, and one thread in the user's models.

        Agents that keep secrets are separate parties, though.
        """
        apart = super().place(blocks, None)
        return apart if self._told else {"local": dict(blocks)}

    async def start(self, agents: Placement, patience: float) -> Roster:
        port, own = self._port, self._told or Disclosure(everything=True)
        if self.owner and not self._told:
            agents, self._worker = _apart(agents["local"]), SharedWorker("local")
        keys = {name: KeyPair.generate() for name in agents} if self.owner else {}
        terms = guards(keys, self.owner)
        roster = Roster(port, dict.fromkeys(agents), patience, math.inf)

        async def serve(name: str) -> None:
            try:
                link = port.link(name)
                participant = Participant(name, gathered(agents[name]), own, terms.get(name))
                await Agent(participant, link, patience=math.inf, worker=self._worker).serve()
            except Exception as error:
                roster.give_up(name, f"ended: {error}")

        self._tasks = [asyncio.create_task(serve(name)) for name in agents]
        return roster

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._worker:
            self._worker.close()


def _apart(blocks: Mapping[str, Source]) -> Placement:
    """A party for each block, once the mistakes that only show side by side are ruled out."""
    try:
        build_blocks({name: block for name, block in blocks.items() if not callable(block)})
    except BlockFailure as failure:
        raise InputError(f"Block {failure.block!r}: {failure}") from None
    return {name: {name: block} for name, block in blocks.items()}
