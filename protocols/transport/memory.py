"""The in-memory transport: the same bytes as on a socket, passed through the event loop."""

import asyncio
from collections.abc import Callable
from functools import partial

from coblock.protocols.transport.ends import PortReceiver


class MemoryPort:
    """The coordinator's end, and the network that `link` attaches agents to."""

    def __init__(self) -> None:
        self._receive: PortReceiver | None = None
        self._agents: dict[bytes, Callable[[bytes], None]] = {}
        self._links = 0

    def link(self, name: str) -> "MemoryLink":
        self._links += 1
        return MemoryLink(self, name, f"{self._links}:{name}".encode())

    def open(self, receive: PortReceiver) -> None:
        self._receive = receive

    def send(self, peer: bytes, data: bytes) -> bool:
        if peer not in self._agents or not self._receive:
            return False
        name = peer.decode().partition(":")[2]
        self.carry(name, False, data, partial(self._to_agent, peer, data))
        return True

    def receiving(self) -> list[bytes]:
        return []  # messages arrive whole

    def close(self) -> None:
        self._receive = None

    def carry(self, agent: str, upward: bool, data: bytes, deliver: Callable[[], None]) -> None:
        """Move one message. The test harness overrides this to watch or disturb the traffic."""
        asyncio.get_running_loop().call_soon(deliver)

    def _to_agent(self, peer: bytes, data: bytes) -> None:
        if receive := self._agents.get(peer):
            receive(data)

    def _to_coordinator(self, peer: bytes, data: bytes) -> None:
        if self._receive:
            self._receive(peer, None, data)


class MemoryLink:
    def __init__(self, port: MemoryPort, name: str, peer: bytes) -> None:
        self._port, self._name, self._peer = port, name, peer

    def open(self, receive: Callable[[bytes], None], refused: Callable[[str], None]) -> None:
        self._port._agents[self._peer] = receive

    def send(self, data: bytes) -> None:
        deliver = partial(self._port._to_coordinator, self._peer, data)
        self._port.carry(self._name, True, data, deliver)

    def receiving(self) -> bool:
        return False

    def describe(self) -> str:
        return "in this process"

    def redial(self) -> None:
        """There is no connection to renew."""

    def close(self) -> None:
        self._port._agents.pop(self._peer, None)
