"""No launching at all: wait for agents that their owners start, wherever they are."""

import logging
from collections.abc import Mapping

from coblock.agents.loading import Source
from coblock.coordinator.roster import Roster
from coblock.launchers import Launcher, Placement
from coblock.protocols.keys import KeyPair
from coblock.protocols.messages import JOIN_PATIENCE_FACTOR
from coblock.protocols.zeromq import ZmqPort

log = logging.getLogger("coblock")


class Remote(Launcher):
    def __init__(
        self, address: str, keys: KeyPair | None, agents: Mapping[str, str | None]
    ) -> None:
        self._address, self._keys, self._agents = address, keys, agents

    def place(self, blocks: Mapping[str, Source], agents: int | None) -> Placement:
        return {name: {} for name in self._agents}

    async def start(self, agents: Placement, patience: float) -> Roster:
        port = ZmqPort(self._address, self._keys, list(self._agents.values()))
        log.info("Listening on %s for %d agents.", port.address, len(agents))
        return Roster(port, self._agents, patience, patience * JOIN_PATIENCE_FACTOR)

    async def stop(self) -> None:
        """The agents are their owners' to stop."""
