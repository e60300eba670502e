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

    def receiving(self) -> list[bytes]:
        """The peers from which bytes of an unfinished message have come within the last beat."""

    def close(self) -> None: ...


class Link(Protocol):
    """An agent's end."""

    def open(self, receive: Callable[[bytes], None], refused: Callable[[str], None]) -> None:
        """Deliver messages to `receive`, and the reason for a failed handshake to `refused`."""

    def send(self, data: bytes) -> None: ...

    def receiving(self) -> bool:
        """Whether bytes of an unfinished message have come within the last beat."""

    def describe(self) -> str:
        """Where it dials, and what stands in the way if that is known. To follow "coordinator"."""

    def redial(self) -> None:
        """Drop the connection, and what is queued on it, and connect afresh."""

    def close(self) -> None: ...
