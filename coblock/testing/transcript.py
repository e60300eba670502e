"""A record of what crossed the wire."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import Struct, structs

from coblock.protocols.transport.memory import MemoryPort
from coblock.protocols.wire import codec
from coblock.protocols.wire.messages import Request


@dataclass(frozen=True)
class Message:
    """The bytes `data` of one message: from `agent` if `from_agent`, and else to it."""

    agent: str
    from_agent: bool
    data: bytes

    @property
    def body(self) -> Any:
        """The decoded message, of a type in docs/protocol.md."""
        decode = codec.decode_from_agent if self.from_agent else codec.decode_from_coordinator
        return decode(self.data)

    @property
    def kind(self) -> str:
        """Its type, such as "hello" or "reply"; for a request, its question's, such as "prox"."""
        body = self.body
        return type(body.question if isinstance(body, Request) else body).__name__.lower()

    @property
    def numbers(self) -> np.ndarray[Any, Any]:
        """The floats of all its arrays, end to end."""
        return np.concatenate([np.empty(0), *_arrays(self.body)])


class RecordingPort(MemoryPort):
    def __init__(self, transcript: list[Message]) -> None:
        super().__init__()
        self.transcript = transcript

    def carry(self, agent: str, upward: bool, data: bytes, deliver: Callable[[], None]) -> None:
        self.transcript.append(Message(agent, upward, data))
        super().carry(agent, upward, data, deliver)


def _arrays(value: object) -> list[np.ndarray[Any, Any]]:
    if isinstance(value, np.ndarray):
        return [value.ravel()] if value.dtype.kind == "f" else []
    if isinstance(value, Struct):
        value = structs.astuple(value)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [array for item in value for array in _arrays(item)]
    return []
