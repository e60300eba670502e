"""The ZeroMQ transport: one ROUTER at the coordinator, a DEALER at each agent, CURVE between."""

import asyncio
import concurrent.futures
import sys
import threading
from collections.abc import Callable, Collection, Coroutine
from functools import partial
from typing import Any, TypeVar

import zmq

from coblock.protocols.errors import InputError, NetworkError
from coblock.protocols.events import note, warn
from coblock.protocols.keys import KeyPair
from coblock.protocols.timing import BEAT_SECONDS
from coblock.protocols.transport.addresses import bracketed, host_and_port, is_number, resolve
from coblock.protocols.transport.ends import PortReceiver
from coblock.protocols.transport.sockets import Monitor, Reader, Socket, make_socket
from coblock.protocols.transport.tcp import greets_as_zeromq

T = TypeVar("T")
_NOW, _NOW_MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_ZAP_ENFORCE_DOMAIN = 93
_LINGER_MS = 500
_CONNECT_MS = 4000
_CUT_OFFS, _GREETINGS = 3, 3  # hang-ups before each look at who is there, and looks that convict


def _allow_files(peers: int) -> None:
    """Running out of descriptors on accept is silent, so raise the limit or refuse now."""
    if sys.platform != "win32":
        import resource

        needed, (soft, hard) = 3 * peers + 128, resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= hard < needed:
            raise NetworkError(f"{peers} agents need {needed} open files: raise `ulimit -n`.")
        if 0 <= soft < needed:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


class ZmqPort:
    """Listens on `address` at once. With `keys`, only the `allowed` public keys may connect."""

    def __init__(
        self, address: str, keys: KeyPair | None = None, allowed: Collection[str | None] = ()
    ) -> None:
        _allow_files(len(allowed))
        self._keys, self._allowed = keys, allowed
        self._readers: list[Reader] = []
        self._reported: set[str] = set()
        self._context = zmq.Context()
        self._router = router = make_socket(self._context, zmq.ROUTER, address)
        router.router_mandatory = True
        router.backlog = 4096
        try:
            if keys:
                # Without a handler that is bound first and enforced, CURVE admits any key.
                zap = self._context.socket(zmq.REP)
                zap.bind("inproc://zeromq.zap.01")
                self._readers.append(Reader(zap, lambda: self._authenticate(zap)))
                router.curve_secretkey = bytes.fromhex(keys.secret)
                router.curve_server = True
                router.zap_domain = b"coblock"
                router.set(_ZAP_ENFORCE_DOMAIN, 1)
            self._monitor = Monitor(router, self._on_event)
            self._readers.append(self._monitor.reader)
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
            self._monitor.arrived(peer, frame)
            # The peer picks its own routing id; only the key is proof of who it is.
            key: Any = frame.get("User-Id") if keyed else None
            data = b"" if frame.more else frame.bytes  # every message of ours is one frame
            while frame.more:
                frame = router.recv(_NOW, copy=False)
            receive(peer, key, data)

        self._reader = Reader(router, read_one)
        self._readers.append(self._reader)

    def send(self, peer: bytes, data: bytes) -> bool:
        self._reader.recheck()
        try:
            self._router.send(peer, _NOW_MORE)
            self._router.send(data, _NOW)
        except zmq.ZMQError as error:
            return error.errno != zmq.EHOSTUNREACH  # a full queue is just a lost message
        return True

    def receiving(self) -> list[bytes]:
        return self._monitor.receiving()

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

    def _on_event(self, event: int, detail: int) -> None:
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
            warn("refused", refusal)


class ZmqLink:
    """Dials `address`; with `keys`, only a coordinator that holds `coordinator_key` will do.

    It looks a host name up itself: ZeroMQ would try one address of one family, and fail silently.
    """

    def __init__(
        self, address: str, keys: KeyPair | None = None, coordinator_key: str = ""
    ) -> None:
        self._address, self._keys, self._coordinator_key = address, keys, coordinator_key
        self._host, self._port = host_and_port(address)
        self._numbers = [self._host] if is_number(self._host) else []  # the first is in use
        self._unresolved = self._announced = False
        self._readers: list[Reader] = []
        self._errand: asyncio.Task[None] | None = None
        self._unsent = b""  # the latest message, while there is no number to dial
        self._cut_off = self._greeted = 0

    def open(self, receive: Callable[[bytes], None], refused: Callable[[str], None]) -> None:
        self._receive, self._refused = receive, refused
        self._context = zmq.Context()
        if not self._announced:
            note("dialling", f"Dialling {self._address}.", address=self._address)
        self._announced, self._cut_off, self._greeted = True, 0, 0
        if self._numbers:
            self.redial()
        else:
            self._start(self._look_up(0.0))

    def redial(self) -> None:
        if not self._numbers:
            return
        self._hang_up(0)
        address = f"tcp://{bracketed(self._numbers[0])}:{self._port}"
        self._dealer = dealer = make_socket(self._context, zmq.DEALER, address)
        dealer.connect_timeout = _CONNECT_MS
        if self._keys:
            dealer.curve_secretkey = bytes.fromhex(self._keys.secret)
            dealer.curve_publickey = bytes.fromhex(self._keys.public)
            dealer.curve_serverkey = bytes.fromhex(self._coordinator_key)
        self._monitor = Monitor(dealer, self._on_event)
        self._readers = [Reader(dealer, self._read_one), self._monitor.reader]
        try:
            dealer.connect(address)
        except zmq.ZMQError as error:
            reason = zmq.strerror(error.errno or 0)
            raise InputError(f"Cannot connect to {self._address}: {reason}.") from None

    def send(self, data: bytes) -> None:
        if not self._readers:
            self._unsent = data
            return
        self._readers[0].recheck()
        try:
            self._dealer.send(data, _NOW)
        except zmq.Again:
            return  # a full queue is a lost message, which the protocol repairs

    def receiving(self) -> bool:
        return bool(self._readers and self._monitor.receiving())

    def describe(self) -> str:
        return f"at {self._address}" + " (a name that does not resolve)" * self._unresolved

    def close(self) -> None:
        self._cancel_errand()
        self._hang_up(_LINGER_MS)
        self._context.term()

    def _read_one(self) -> None:
        frame = self._dealer.recv(_NOW, copy=False)
        self._monitor.arrived(b"", frame)
        self._receive(frame.bytes)

    def _hang_up(self, linger_ms: int) -> None:
        if self._readers:
            dealer, monitor = self._readers
            self._readers = []
            self._dealer.disable_monitor()
            monitor.close()
            dealer.close(linger_ms)

    def _on_event(self, event: int, detail: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._cut_off, self._greeted, self._unresolved = 0, 0, False
            self._cancel_errand()
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._refused("this agent's public key is not in its run file")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self._refused(self._mismatch())
        elif event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            self._cut_off += 1
        elif event == zmq.EVENT_CONNECT_RETRIED:
            self._start(self._investigate())

    def _mismatch(self) -> str:
        if self._keys:
            return "it runs without keys, or has another public key than the one given"
        return "it needs a key from every agent (--key)"

    def _start(self, errand: Coroutine[Any, Any, None]) -> None:
        """One at a time."""
        if self._errand and not self._errand.done():
            errand.close()
        else:
            self._errand = asyncio.create_task(errand)

    def _cancel_errand(self) -> None:
        if self._errand:
            self._errand.cancel()
        self._errand = None

    async def _investigate(self) -> None:
        """An attempt to connect has come to nothing."""
        if self._cut_off >= _CUT_OFFS:
            # A coordinator that cannot decrypt just hangs up, as a forwarder does while nobody is
            # behind it. Only the first greets, and then goes on hanging up.
            there = await _in_thread(partial(greets_as_zeromq, self._numbers[0], self._port))
            self._cut_off, self._greeted = 0, self._greeted + 1 if there else 0
            if self._greeted >= _GREETINGS:
                self._refused(f"it hangs up during the handshake, so probably {self._mismatch()}")
        if not (self._greeted or is_number(self._host)):
            await self._look_up(BEAT_SECONDS)

    async def _look_up(self, delay: float) -> None:
        """Go on to the name's next number. It may have new ones, or have none as yet."""
        await asyncio.sleep(delay)
        while not (found := await _in_thread(partial(resolve, self._host))):
            if not self._unresolved:
                text = f"The host name in {self._address} does not resolve. Trying until it does."
                warn("unresolved", text, address=self._address)
            self._unresolved = True
            await asyncio.sleep(BEAT_SECONDS)
        before, self._unresolved = self._numbers, False
        turned = [number for number in before[1:] + before[:1] if number in found]
        self._numbers = [number for number in found if number not in before] + turned
        if self._numbers[:1] != before[:1]:
            self.redial()
        if unsent := self._unsent:
            self._unsent = b""
            self.send(unsent)


async def _in_thread(job: Callable[[], T]) -> T:
    """On a daemon, so that a name server that never answers cannot hold up the program's end."""
    done: concurrent.futures.Future[T] = concurrent.futures.Future()
    done.set_running_or_notify_cancel()
    threading.Thread(
        target=lambda: done.set_result(job()), name="coblock dial", daemon=True
    ).start()
    return await asyncio.wrap_future(done)
