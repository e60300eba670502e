"""The ZeroMQ transport: one ROUTER at the coordinator, a DEALER at each agent, CURVE between."""

import asyncio
import logging
import sys
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import zmq
from zmq.utils.monitor import parse_monitor_message

from coblock.protocols.codec import MAX_MESSAGE_BYTES
from coblock.protocols.errors import InputError, NetworkError
from coblock.protocols.keys import KeyPair
from coblock.protocols.transport import PortReceiver

log = logging.getLogger("coblock")

Socket: TypeAlias = "zmq.Socket[bytes]"

# Plain integers: arithmetic on pyzmq's enums costs more than the calls that they go into.
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
_NOW, _NOW_MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_ZAP_ENFORCE_DOMAIN = 93
_QUEUE_MESSAGES = 16
_READS_PER_TURN = 256
_LINGER_MS = 500
_HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class _Reader:
    """The one permanent reader of a socket, so that no cancellation can lose a message."""

    def __init__(self, socket: Socket, read_one: Callable[[], None]) -> None:
        self.socket, self._read_one = socket, read_one
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._due = False
        self._loop.add_reader(self._descriptor, self._drain)
        self.recheck()

    def recheck(self) -> None:
        """The descriptor signals edges only, and a send can swallow one: look again soon."""
        if not self._due:
            self._due = True
            self._loop.call_soon(self._drain)

    def _drain(self) -> None:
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
        self._loop.remove_reader(self._descriptor)
        self.socket.close(linger_ms)


def _socket(context: "zmq.Context[Socket]", kind: int, address: str) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.maxmsgsize = MAX_MESSAGE_BYTES
    socket.sndhwm = socket.rcvhwm = _QUEUE_MESSAGES
    socket.ipv6 = "[" in address
    return socket


def _allow_files(peers: int) -> None:
    """Running out of descriptors on accept is silent, so raise the limit or refuse now."""
    if sys.platform != "win32":
        import resource

        needed, (soft, hard) = 3 * peers + 128, resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= hard < needed:
            raise NetworkError(f"{peers} agents need {needed} open files: raise `ulimit -n`.")
        if 0 <= soft < needed:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def _watch_handshakes(socket: Socket, failed: Callable[[int, int], None]) -> _Reader:
    monitor = socket.get_monitor_socket(_HANDSHAKE_FAILURES)

    def read_one() -> None:
        event = parse_monitor_message(monitor.recv_multipart())
        failed(event["event"], event["value"])

    return _Reader(monitor, read_one)


class ZmqPort:
    """Listens on `address` at once. With `keys`, only the `allowed` public keys may connect."""

    def __init__(
        self, address: str, keys: KeyPair | None = None, allowed: Collection[str | None] = ()
    ) -> None:
        _allow_files(len(allowed))
        self._keys, self._allowed = keys, allowed
        self._readers: list[_Reader] = []
        self._reported: set[str] = set()
        self._context = zmq.Context()
        self._router = router = _socket(self._context, zmq.ROUTER, address)
        router.router_mandatory = True
        router.backlog = 4096
        try:
            if keys:
                # Without a handler that is bound first and enforced, CURVE admits any key.
                zap = self._context.socket(zmq.REP)
                zap.bind("inproc://zeromq.zap.01")
                self._readers.append(_Reader(zap, lambda: self._authenticate(zap)))
                router.curve_secretkey = bytes.fromhex(keys.secret)
                router.curve_server = True
                router.zap_domain = b"coblock"
                router.set(_ZAP_ENFORCE_DOMAIN, 1)
            self._readers.append(_watch_handshakes(router, self._handshake_failed))
            router.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise NetworkError(
                f"Cannot listen on {address}: {zmq.strerror(error.errno or 0)}."
            ) from None
        self.address = router.get_string(zmq.LAST_ENDPOINT)

    def open(self, receive: PortReceiver) -> None:
        router, keyed = self._router, self._keys is not None

        def read_one() -> None:
            peer = router.recv(_NOW)
            frame = router.recv(_NOW, copy=False)
            if not frame.more:
                # The peer picks its own routing id; only the key is proof of who it is.
                key: Any = frame.get("User-Id") if keyed else None
                receive(peer, key, frame.bytes)
            while frame.more:  # every message of ours is one frame
                frame = router.recv(_NOW, copy=False)

        self._reader = _Reader(router, read_one)
        self._readers.append(self._reader)

    def send(self, peer: bytes, data: bytes) -> bool:
        self._reader.recheck()
        try:
            self._router.send(peer, _NOW_MORE)
            self._router.send(data, _NOW)
        except zmq.ZMQError as error:
            return error.errno != zmq.EHOSTUNREACH  # a full queue is just a lost message
        return True

    def close(self) -> None:
        if self._context.closed:
            return
        self._router.disable_monitor()
        for reader in self._readers:
            reader.close(_LINGER_MS if reader.socket is self._router else 0)
        self._router.close()
        self._context.term()

    def _authenticate(self, zap: Socket) -> None:
        version, request, _, origin, _, mechanism, *credentials = zap.recv_multipart()
        key = credentials[0].hex() if mechanism == b"CURVE" else ""
        known = key in self._allowed
        zap.send_multipart([version, request, b"200" if known else b"400", b"", key.encode(), b""])
        if not known:
            self._report(f"Refused {origin.decode()}: its key {key} is not in the run file.")

    def _handshake_failed(self, event: int, detail: int) -> None:
        if event != zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            return
        if not self._keys:
            self._report("Refused a peer that uses keys, or is no agent: this run has no keys.")
        elif detail == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
            self._report("Refused a peer without a key: this run needs one from every agent.")
        else:
            self._report("Refused a peer that has the wrong public key for this coordinator.")

    def _report(self, refusal: str) -> None:
        if refusal not in self._reported and len(self._reported) < 100:
            self._reported.add(refusal)
            log.warning(refusal)


class ZmqLink:
    """Dials `address`; with `keys`, only a coordinator that holds `coordinator_key` will do."""

    def __init__(
        self, address: str, keys: KeyPair | None = None, coordinator_key: str = ""
    ) -> None:
        self._address, self._keys, self._coordinator_key = address, keys, coordinator_key
        self._readers: list[_Reader] = []
        self._cut_off = 0

    def open(self, receive: Callable[[bytes], None], refused: Callable[[str], None]) -> None:
        self._receive, self._refused = receive, refused
        self._context = zmq.Context()
        self.redial()

    def redial(self) -> None:
        self._hang_up(0)
        self._dealer = dealer = _socket(self._context, zmq.DEALER, self._address)
        if self._keys:
            dealer.curve_secretkey = bytes.fromhex(self._keys.secret)
            dealer.curve_publickey = bytes.fromhex(self._keys.public)
            dealer.curve_serverkey = bytes.fromhex(self._coordinator_key)
        self._readers = [
            _Reader(dealer, self._read_one),
            _watch_handshakes(dealer, self._handshake_failed),
        ]
        try:
            dealer.connect(self._address)
        except zmq.ZMQError as error:
            reason = zmq.strerror(error.errno or 0)
            raise InputError(f"Cannot connect to {self._address}: {reason}.") from None

    def send(self, data: bytes) -> None:
        self._readers[0].recheck()
        try:
            self._dealer.send(data, _NOW)
        except zmq.Again:
            return  # a full queue is a lost message, which the protocol repairs

    def close(self) -> None:
        self._hang_up(_LINGER_MS)
        self._context.term()

    def _read_one(self) -> None:
        self._cut_off = 0
        self._receive(self._dealer.recv(_NOW))

    def _hang_up(self, linger_ms: int) -> None:
        if self._readers:
            dealer, monitor = self._readers
            self._readers = []
            self._dealer.disable_monitor()
            monitor.close()
            dealer.close(linger_ms)

    def _handshake_failed(self, event: int, detail: int) -> None:
        mismatch = (
            "it runs without keys, or has another public key than the one given"
            if self._keys
            else "it needs a key from every agent (--key)"
        )
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._refused("this agent's public key is not in its run file")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self._refused(mismatch)
        else:
            # A coordinator that cannot decrypt just hangs up. So does one that dies, but only once.
            self._cut_off += 1
            if self._cut_off >= 10:
                self._refused(f"it hangs up during the handshake, so probably {mismatch}")
