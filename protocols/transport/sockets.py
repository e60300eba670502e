"""ZeroMQ sockets on an event loop: reading them, and following their TCP connections."""

import asyncio
import contextlib
import itertools
import select
import threading
import time
from collections.abc import Callable
from socket import socketpair
from typing import Any, TypeAlias

import zmq
from zmq.utils.monitor import parse_monitor_message

from coblock.protocols.timing import BEAT_SECONDS
from coblock.protocols.transport.tcp import seconds_since_bytes
from coblock.protocols.wire.codec import MAX_MESSAGE_BYTES

Socket: TypeAlias = "zmq.Socket[bytes]"

# Plain integers: arithmetic on pyzmq's enums costs more than the calls that they go into.
_EVENTS, _POLLIN, _SRCFD = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.SRCFD)
_QUEUE_MESSAGES = 16
_READS_PER_TURN = 256
_SLACK_SECONDS = 0.25  # from a message's last byte to our reading it
_monitors = itertools.count()
_WATCHED = (
    zmq.EVENT_ACCEPTED
    | zmq.EVENT_CONNECTED
    | zmq.EVENT_CONNECT_RETRIED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class _Watcher(threading.Thread):
    """`add_reader` for a loop that has none, as Windows' default has not."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, descriptor: int, ready: Callable[[], None]
    ) -> None:
        super().__init__(name="coblock socket", daemon=True)
        self._loop, self._descriptor, self._ready = loop, descriptor, ready
        self._handled, self._stopping = threading.Event(), False
        self._alarm, self._bell = socketpair()
        self.start()

    def run(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            while not self._stopping:
                select.select([self._descriptor, self._alarm.fileno()], [], [])
                self._handled.clear()
                if not self._stopping:
                    self._loop.call_soon_threadsafe(self._handle)
                    self._handled.wait()

    def stop(self) -> None:
        self._stopping = True
        self._handled.set()
        self._bell.close()
        self.join()
        self._alarm.close()

    def _handle(self) -> None:
        try:
            self._ready()
        finally:
            self._handled.set()


class Reader:
    """The one permanent reader of a socket, so that no cancellation can lose a message."""

    def __init__(self, socket: Socket, read_one: Callable[[], None]) -> None:
        self.socket, self._read_one = socket, read_one
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._due = False
        self._watcher: _Watcher | None = None
        try:
            self._loop.add_reader(self._descriptor, self.drain)
        except NotImplementedError:
            self._watcher = _Watcher(self._loop, self._descriptor, self.drain)
        self.recheck()

    def recheck(self) -> None:
        """The descriptor signals edges only, and a send can swallow one: look again soon."""
        if not self._due:
            self._due = True
            self._loop.call_soon(self.drain)

    def drain(self) -> None:
        self._due = True
        try:
            for _ in range(_READS_PER_TURN):
                if self.socket.closed or not self.socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                    return
                self._read_one()
        finally:
            self._due = False
        self.recheck()  # a flood must not starve the loop

    def close(self, linger_ms: int = 0) -> None:
        if self._watcher:
            self._watcher.stop()
        else:
            self._loop.remove_reader(self._descriptor)
        self.socket.close(linger_ms)


def make_socket(context: "zmq.Context[Socket]", kind: int, address: str) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.maxmsgsize = MAX_MESSAGE_BYTES
    socket.sndhwm = socket.rcvhwm = _QUEUE_MESSAGES
    socket.ipv6 = "[" in address
    return socket


class Monitor:
    """Follows a socket's TCP connections, and passes each of its events on to `tell`."""

    def __init__(self, socket: Socket, tell: Callable[[int, int], None]) -> None:
        self._tell = tell
        # By descriptor: who sent the last whole message on it, and when.
        self._open: dict[int, tuple[bytes, float] | None] = {}
        socket.monitor(address := f"inproc://monitor-{next(_monitors)}", _WATCHED)
        self._events = socket.context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # a full queue would block ZeroMQ's own thread
        self._events.connect(address)
        self.reader = Reader(self._events, self._read_one)

    def arrived(self, peer: bytes, frame: zmq.Frame) -> None:
        descriptor: Any = frame.get(_SRCFD)
        if descriptor not in self._open:
            self.reader.drain()  # its first message can overtake the news of a connection
        if descriptor in self._open:
            self._open[descriptor] = peer, time.monotonic()

    def receiving(self) -> list[bytes]:
        """Those whose bytes have gone on arriving since their last whole message."""
        peers, now = [], time.monotonic()
        for descriptor, last in self._open.items():
            recent = min(now - last[1] - _SLACK_SECONDS, 1.5 * BEAT_SECONDS) if last else 0.0
            if last and recent > 0 and seconds_since_bytes(descriptor) < recent:
                peers.append(last[0])
        return peers

    def _read_one(self) -> None:
        message = parse_monitor_message(self._events.recv_multipart())
        event, value = message["event"], int(message["value"])
        if event in (zmq.EVENT_ACCEPTED, zmq.EVENT_CONNECTED):
            self._open[value] = None
        elif event == zmq.EVENT_DISCONNECTED:
            self._open.pop(value, None)
        self._tell(event, value)
