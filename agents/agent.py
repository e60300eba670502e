"""An agent's side of the protocol: join, beat, and answer each request once."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Mapping
from functools import partial

from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure, Host, Outcome
from coblock.agents.loading import Source, build_blocks
from coblock.agents.worker import ThreadWorker, Worker
from coblock.protocols import codec
from coblock.protocols import messages as m
from coblock.protocols.errors import NetworkError
from coblock.protocols.transport import Link

log = logging.getLogger("coblock")

_REDIAL_BEATS = 5


class Agent:
    """Hosts the blocks of `sources` under `name`.

    It gives up after `patience` seconds without a word from the coordinator; before the first
    word it waits longer. `settled` is called with the blocks' outcomes after each solve.
    """

    def __init__(
        self,
        name: str,
        sources: Mapping[str, Source],
        link: Link,
        *,
        disclosure: Disclosure,
        patience: float = m.PATIENCE_SECONDS,
        worker: Worker | None = None,
        settled: Callable[[Mapping[str, Outcome]], None] | None = None,
    ) -> None:
        self._name, self._sources, self._link = name, sources, link
        self._disclosure, self._patience, self._settled = disclosure, patience, settled
        self._worker = worker or ThreadWorker(name)
        self._instance = secrets.randbits(63)
        self._host: Host | None = None
        self._epoch: int | None = None
        self._ever_heard = False
        self._silent_beats = 0
        self._numbers: dict[int, int] = {}  # the highest request of each epoch
        self._latest = (0, 0)  # epoch and number of the request in hand
        self._waiting: m.Request | None = None
        self._busy = False
        self._answer = b""
        self._ended: asyncio.Future[m.Stop] = asyncio.get_running_loop().create_future()

    async def serve(self) -> m.Stop:
        """Answer until the coordinator stops the run. Raises `NetworkError` or `BlockFailure`."""
        try:
            self._hello = codec.encode(await self._load())
            try:
                self._link.open(self._receive, self._refused)
                while not self._ended.done():
                    self._beat()
                    await asyncio.wait([self._ended], timeout=m.BEAT_SECONDS)
                return self._ended.result()
            finally:
                self._ended.cancel()
                self._link.close()
        finally:
            if self._host:
                self._host.abandoned = True
            self._worker.close()

    async def _load(self) -> m.Hello:
        def build() -> Host | BlockFailure:
            try:
                return Host(build_blocks(self._sources), self._disclosure)
            except BlockFailure as failure:
                return failure

        built: asyncio.Queue[Host | BlockFailure] = asyncio.Queue()
        self._worker.submit(build, built.put_nowait)
        host = await built.get()
        if isinstance(host, Host):
            self._host = host
            return m.Hello(self._name, self._instance, host.infos)
        if not self._disclosure.everything:
            raise host  # its owner can mend it and start again, while the others wait
        return m.Hello(self._name, self._instance, (), self._fault(0, 0, host))

    def _beat(self) -> None:
        # Silence is counted in beats, not by the clock: a pause of our own is nobody else's fault.
        limit = self._patience * (1 if self._ever_heard else m.JOIN_PATIENCE_FACTOR)
        if self._silent_beats * m.BEAT_SECONDS > limit:
            raise NetworkError(f"No word from the coordinator for {limit:g} s: giving up.")
        if self._silent_beats and self._silent_beats % _REDIAL_BEATS == 0:
            self._link.redial()  # TCP can take minutes to notice a dead or healed path
        self._silent_beats += 1
        if self._epoch is None:
            self._link.send(self._hello)
        else:
            self._link.send(codec.encode(m.Beat(self._instance, self._busy)))

    def _receive(self, data: bytes) -> None:
        if self._ended.done():
            return
        try:
            message = codec.decode_from_coordinator(data)
        except codec.WrongVersion as mismatch:
            return self._refused(f"it speaks {mismatch}")
        except codec.Malformed:
            return
        self._ever_heard, self._silent_beats = True, 0
        if isinstance(message, m.Request):
            self._accept(message)
        elif isinstance(message, m.Welcome):
            if message.instance == self._instance:
                self._epoch = message.epoch
        elif isinstance(message, m.Rejoin):
            if self._epoch is not None:
                self._epoch = None
                self._link.send(self._hello)
        elif isinstance(message, m.Refuse):
            self._refused(message.reason)
        else:
            self._link.send(codec.encode(m.Bye()))
            self._ended.set_result(message)

    def _refused(self, reason: str) -> None:
        if not self._ended.done():
            refusal = f"The coordinator refused agent {self._name!r}: {reason}."
            self._ended.set_exception(NetworkError(refusal))

    def _accept(self, request: m.Request) -> None:
        if request.epoch != self._epoch or self._host is None:
            return
        if (request.epoch, request.number) == self._latest:
            if not self._busy:
                self._link.send(self._answer)
        elif request.number >= self._numbers.get(request.epoch, 0):
            self._numbers[request.epoch] = request.number
            self._latest, self._waiting = (request.epoch, request.number), request
            self._start_next()

    def _start_next(self) -> None:
        if self._waiting and not self._busy:
            request, self._waiting, self._busy = self._waiting, None, True
            self._worker.submit(partial(self._solve, request), self._finish)

    def _solve(self, request: m.Request) -> bytes:
        assert self._host
        try:
            reply = self._host.answer(request)
            if self._settled and isinstance(request.question, m.Settle):
                self._settled(self._host.outcomes)
            return codec.encode(reply)
        except BlockFailure as failure:
            return codec.encode(self._fault(request.epoch, request.number, failure))
        except BaseException as error:  # a worker that died would leave the run waiting for ever
            return codec.encode(self._fault(request.epoch, request.number, BlockFailure("", error)))

    def _finish(self, answer: bytes) -> None:
        self._busy, self._answer = False, answer
        if not self._ended.done():
            self._link.send(answer)
            self._start_next()

    def _fault(self, epoch: int, number: int, failure: BlockFailure) -> m.Fault:
        if self._disclosure.everything:
            reason = failure.private
        else:
            reason = failure.public
            log.error("Block %r failed: %s", failure.block or self._name, failure.private)
        reason = reason[:4000].encode(errors="replace").decode()
        return m.Fault(epoch, number, failure.kind, failure.block, reason)
