"""No launching at all: wait for agents that their owners start, wherever they are."""

from collections.abc import Mapping

from coblock.agents.loading import Source
from coblock.coordinator.membership.roster import Roster
from coblock.launchers import Launcher, Placement
from coblock.protocols.errors import counted
from coblock.protocols.events import note
from coblock.protocols.keys import KeyPair
from coblock.protocols.timing import JOIN_PATIENCE_FACTOR


class Remote(Launcher):
    remote = True

    def __init__(
        self, address: str, keys: KeyPair | None, agents: Mapping[str, str | None]
    ) -> None:
        self.address, self.keys, self._agents = address, keys, agents

    def place(self, blocks: Mapping[str, Source], agents: int | None) -> Placement:
        return {name: {} for name in self._agents}

    async def start(self, agents: Placement, patience: float) -> Roster:
        from coblock.protocols.transport.zeromq import ZmqPort  # every session loads this module

        port = ZmqPort(self.address, self.keys, list(self._agents.values()))
        self.address = port.address  # with the port that the system picked, if it was left to it
        text = f"Listening on {port.address} for {counted(len(agents), 'agent')}."
        note("listening", text, address=port.address)
        return Roster(port, self._agents, patience, patience * JOIN_PATIENCE_FACTOR)

    async def stop(self) -> None:
        """The agents are their owners' to stop."""
