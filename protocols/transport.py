"""The two ends of a transport. It may lose, repeat or reorder messages; it never blocks."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

# The sender's address, the public key that it proved (None without encryption), and the bytes.
PortReceiver: TypeAlias = Callable[[bytes, str | None, bytes], None]


class Port(Protocol):
    """The coordinator's end, which all agents dial."""

    def open(self, receive: PortReceiver) -> None:
        """Deliver messages to `receive`, on the running event loop."""

    def send(self, peer: bytes, data: bytes) -> bool:
        """False when the peer is known to be gone."""

    def close(self) -> None: ...


class Link(Protocol):
    """An agent's end."""

    def open(self, receive: Callable[[bytes], None], refused: Callable[[str], None]) -> None:
        """Deliver messages to `receive`, and the reason for a failed handshake to `refused`."""

    def send(self, data: bytes) -> None: ...

    def redial(self) -> None:
        """Drop the connection, and what is queued on it, and connect afresh."""

    def close(self) -> None: ...
