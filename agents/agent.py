"""An agent's side of the protocol: join, beat, and answer each request once."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Mapping
from functools import partial

from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure, Outcome
from coblock.agents.loading import Source, build_blocks
from coblock.agents.masked.guard import Guard
from coblock.agents.masked.party import Party
from coblock.agents.tally import tallying
from coblock.agents.worker import Abandoned, ThreadWorker, Worker
from coblock.protocols.errors import NetworkError
from coblock.protocols.events import note, warn
from coblock.protocols.timing import BEAT_SECONDS, JOIN_PATIENCE_FACTOR, PATIENCE_SECONDS
from coblock.protocols.transport.ends import Link
from coblock.protocols.wire import codec
from coblock.protocols.wire import messages as m

log = logging.getLogger("coblock")

REDIAL_BEATS = 5
_LONG_HELLO_BYTES = 8192  # a copy of a longer one every beat could fill a slow link


class Refused(NetworkError):
    """The coordinator answered, and will not have this agent."""


class Agent:
    """Hosts the blocks of `sources` under `name`.

    It gives up after `patience` seconds without a word from the coordinator; before the first
    word it waits longer. On the worker's thread, `opened` is called with the id of each solve, and
    `settled` with the blocks' outcomes. `stopped` is called when the coordinator ends a run, also
    one that can be resumed.
    """

    def __init__(
        self,
        name: str,
        sources: Mapping[str, Source],
        link: Link,
        *,
        disclosure: Disclosure,
        guard: Guard | None = None,
        patience: float = PATIENCE_SECONDS,
        worker: Worker | None = None,
        settled: Callable[[Mapping[str, Outcome]], None] | None = None,
        opened: Callable[[str], None] | None = None,
        stopped: Callable[[m.Stop], None] | None = None,
    ) -> None:
        self._name, self._sources, self._link = name, sources, link
        self._disclosure, self._patience, self._settled = disclosure, patience, settled
        self._opened, self._stopped, self._guard = opened, stopped, guard or Guard()
        self._worker, self._owns_worker = worker or ThreadWorker(name), worker is None
        self._instance = secrets.randbits(63)
        self._host: Party | None = None
        self._epoch: int | None = None
        self._ever_heard = False
        self._silent_beats = 0
        self._redial_beats = REDIAL_BEATS
        self._hello, self._hello_is_long = b"", False
        self._hello_due = True  # a long one is sent at most once a beat
        self._joined: int | None = None  # the last epoch that was logged
        self._pause: m.Stop | None = None
        self._failed = False  # the last answer was a fault
        self._numbers: dict[int, int] = {}  # the highest request of each epoch
        self._latest = (0, 0)  # epoch and number of the request in hand
        self._waiting: m.Request | None = None
        self._busy = False
        self._tallies: dict[str, m.Tally] = {}  # of the request in hand, written by the worker
        self._overtaken = False  # a later request has been answered while it was busy
        self._answer = b""
        self._ended: asyncio.Future[m.Stop] = asyncio.get_running_loop().create_future()

    async def serve(self) -> m.Stop:
        """Answer until the coordinator stops the run. Raises `NetworkError` or `BlockFailure`."""
        try:
            try:
                # Before the blocks are built, which may take long: a bad address is told at once.
                self._link.open(self._receive, self._refused)
                self._hello = codec.encode(await self._load())
                self._hello_is_long = len(self._hello) > _LONG_HELLO_BYTES
                while not self._ended.done():
                    self._beat()
                    await asyncio.wait([self._ended], timeout=BEAT_SECONDS)
                return self._ended.result()
            finally:
                self._ended.cancel()
                self._link.close()
        finally:
            if self._host:
                self._host.abandoned = True
            if self._owns_worker:
                self._worker.close()

    async def _load(self) -> m.Hello:
        def build() -> Party | BlockFailure:
            try:
                return Party(self._name, build_blocks(self._sources), self._disclosure, self._guard)
            except BlockFailure as failure:
                return failure

        built: asyncio.Queue[Party | BlockFailure] = asyncio.Queue()
        self._worker.submit(build, built.put_nowait)
        host = await built.get()
        if isinstance(host, Party):
            self._host = host
            return m.Hello(self._name, self._instance, host.announced, masks=True)
        if not self._disclosure.everything:
            raise host  # its owner can mend it and start again, while the others wait
        return m.Hello(self._name, self._instance, (), self._fault(0, 0, host))

    def _beat(self) -> None:
        # Silence is counted in beats, not by the clock: a pause of our own is nobody else's fault.
        limit = self._patience * (1 if self._ever_heard else JOIN_PATIENCE_FACTOR)
        if receiving := self._link.receiving():
            self._heard()
        if self._silent_beats * BEAT_SECONDS > limit:
            where = self._link.describe()
            raise NetworkError(f"No word from the coordinator {where} for {limit:g} s.")
        if self._silent_beats == REDIAL_BEATS and self._ever_heard and not self._pause:
            text = f"Agent {self._name!r} lost contact with the coordinator; waiting {limit:g} s."
            warn("lost", text, agent=self._name)
        self._redial_beats = int(max(REDIAL_BEATS, min(self._redial_beats, 0.8 * limit)))
        overdue = self._silent_beats - self._redial_beats
        if overdue >= 0 and overdue % REDIAL_BEATS == 0:
            self._link.redial()  # TCP can take minutes to notice a dead or healed path
        self._silent_beats += 1
        self._hello_due = True
        if self._epoch is None and not self._hello_is_long:
            self._link.send(self._hello)
        else:  # before a long hello, this draws the `Rejoin` that asks for it
            tallies = tuple(self._tallies.copy().values()) if self._busy else ()
            self._link.send(codec.encode(m.Beat(self._instance, self._busy or receiving, tallies)))

    def _heard(self) -> None:
        if self._silent_beats > REDIAL_BEATS and self._ever_heard and not self._pause:
            seconds = self._silent_beats * BEAT_SECONDS
            text = f"Agent {self._name!r} is back in contact after {seconds:g} s."
            note("back", text, agent=self._name)
        if 0 < self._silent_beats - self._redial_beats <= 2 and self._ever_heard:
            # It answered the first redial, so it was there all along. That may have cut off a long
            # message which one side could not see moving: allow the next try more time.
            self._redial_beats *= 2
        self._ever_heard, self._silent_beats = True, 0

    def _receive(self, data: bytes) -> None:
        if self._ended.done():
            return
        try:
            message = codec.decode_from_coordinator(data)
        except codec.WrongVersion as mismatch:
            return self._refused(f"it speaks {mismatch}")
        except codec.Malformed:
            return
        self._heard()
        if isinstance(message, m.Request):
            self._accept(message)
        elif isinstance(message, m.Welcome):
            if message.instance == self._instance:
                self._welcomed(message)
        elif isinstance(message, m.Rejoin):
            if self._epoch is not None or (self._hello_due and self._hello_is_long):
                self._epoch, self._hello_due = None, False
                self._link.send(self._hello)
        elif isinstance(message, m.Refuse):
            self._refused(message.reason)
        else:
            self._take_leave(message, final=True)

    def _take_leave(self, stop: m.Stop, final: bool) -> None:
        try:
            if self._stopped:
                self._stopped(stop)  # first, so that its records are right when the run ends
        except Exception as error:
            self._ended.set_exception(error)
        self._link.send(codec.encode(m.Bye()))
        if final and not self._ended.done():
            self._ended.set_result(stop)

    def _welcomed(self, welcome: m.Welcome) -> None:
        if pause := welcome.pause:
            if pause != self._pause and not self._failed:
                text = f"{pause.message} Waiting {self._patience:g} s for it to be resumed."
                warn("paused", text, agent=self._name, run_id=pause.run_id, status=pause.status)
            self._pause = pause
            # The one that failed leaves, and the others wait while its owner mends it.
            return self._take_leave(pause, final=self._failed)
        self._epoch = welcome.epoch
        if self._joined != welcome.epoch:
            event = "joined" if self._joined is None else "rejoined"
            text = f"Agent {self._name!r} {event} the coordinator {self._link.describe()}"
            note(
                event, text + ("." if self._joined is None else ", and resumes."), agent=self._name
            )
            self._joined, self._pause = welcome.epoch, None

    def _refused(self, reason: str) -> None:
        if not self._ended.done():
            refusal = f"The coordinator refused agent {self._name!r}: {reason}."
            self._ended.set_exception(Refused(refusal))

    def _accept(self, request: m.Request) -> None:
        if request.epoch != self._epoch or self._host is None:
            return
        if (request.epoch, request.number) == self._latest:
            if not self._busy:
                self._link.send(self._answer)
        elif request.number >= self._numbers.get(request.epoch, 0):
            self._numbers[request.epoch] = request.number
            self._latest, self._waiting = (request.epoch, request.number), request
            self._redial_beats -= self._redial_beats > REDIAL_BEATS
            self._start_next()

    def _start_next(self) -> None:
        if self._waiting and not self._busy:
            request, self._waiting, self._busy = self._waiting, None, True
            self._tallies = {}
            self._worker.submit(partial(self._solve, request), self._finish)
        elif self._waiting and _settles_earlier_round(request := self._waiting):
            # The round in hand is of no more use, and may never end.
            self._waiting, worker = None, ThreadWorker(self._name)
            worker.submit(partial(self._solve, request), partial(self._overtake, worker))

    def _overtake(self, worker: Worker, answer: bytes) -> None:
        worker.close()
        self._answer, self._overtaken = answer, self._busy
        if not self._ended.done():
            self._link.send(answer)

    def _solve(self, request: m.Request) -> bytes:
        assert self._host
        self._failed = False
        try:
            if self._opened and isinstance(request.question, m.Prepare):
                self._opened(request.question.run_id)
            with tallying(self._tallies):
                reply = self._host.answer(request)
            if self._settled and self._host.settled:
                self._settled(self._host.outcomes)
            return codec.encode(reply)
        except BlockFailure as failure:
            return codec.encode(self._fault(request.epoch, request.number, failure))
        except Abandoned:
            raise
        except BaseException as error:  # a worker that died would leave the run waiting for ever
            return codec.encode(self._fault(request.epoch, request.number, BlockFailure("", error)))

    def _finish(self, answer: bytes) -> None:
        self._answer = self._answer if self._overtaken else answer
        self._busy = self._overtaken = False
        if not self._ended.done():
            self._link.send(self._answer)
            self._start_next()

    def _fault(self, epoch: int, number: int, failure: BlockFailure) -> m.Fault:
        self._failed = True
        if self._disclosure.everything:
            reason = failure.private
        else:
            reason = failure.public
            log.error("Block %r failed: %s", failure.block or self._name, failure.private)
        reason = reason[:4000].encode(errors="replace").decode()
        return m.Fault(epoch, number, failure.kind, failure.block, reason)


def _settles_earlier_round(request: m.Request) -> bool:
    return isinstance(request.question, m.Settle) and request.question.round > 0
