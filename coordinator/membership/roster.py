"""The coordinator's side of the protocol: who is admitted, who is alive, who owes an answer."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from coblock.coordinator.membership.blame import blamed_by, blaming, error_of, failure_of
from coblock.coordinator.membership.masking import Masking
from coblock.coordinator.membership.member import Member
from coblock.coordinator.membership.quorum import Quorum, check_fit
from coblock.coordinator.problem.couplings import Coupling
from coblock.coordinator.status import Halt, Status
from coblock.protocols.arrays import Ints
from coblock.protocols.errors import CoblockError, InputError, listing, suggestion
from coblock.protocols.events import note, progress, warn
from coblock.protocols.timing import BEAT_SECONDS
from coblock.protocols.transport.ends import Port
from coblock.protocols.wire import codec
from coblock.protocols.wire import messages as m

# A holder of a name that misses this many beats gives way to a newcomer.
_TAKEOVER_BEATS = 4
_GOODBYES, _GOODBYE_SECONDS = 3, 0.2
_REMINDER_BEATS = 30  # the absent are named this often, and whenever they become fewer
_LONG_BEATS = 3  # from then on, a question's progress is logged, and who it waits for
_ADVICE = " Check that it runs and can reach this address, or raise {}."


@dataclass(frozen=True)
class Terms:
    """Those of one solve."""

    run_id: str = ""
    label: str = ""
    wait: float | None = None  # seconds for the agents to join
    deadline: float | None = None  # seconds for one reply
    quorum: Quorum | None = None
    # Told of each wait for the agents: its exchange, or 0 for their joining, and what cut it short.
    waited: Callable[[int, BaseException | None], None] | None = None


class Roster:
    """The agents named in `keys`, each admitted only with its public key (None: no encryption)."""

    def __init__(
        self, port: Port, keys: Mapping[str, str | None], patience: float, join_seconds: float
    ) -> None:
        self.everyone = {name: Member(name, key) for name, key in keys.items()}
        self.members = dict(self.everyone)  # those who take part in this solve
        self.left_out: dict[str, str] = {}  # the others, and why
        self.terms = Terms()
        self.dropped = 0  # malformed messages
        self.exchanges = 0  # completed calls of `ask`
        self.restarts = 0  # agents that came back remembering nothing
        self.masking: Masking | None = None  # of a masked one
        self._port, self._patience, self._join_seconds = port, patience, join_seconds
        self._loop = asyncio.get_running_loop()
        self._by_peer: dict[bytes, Member] = {}
        self._by_instance: dict[int, Member] = {}
        self._openings: Mapping[str, m.Prepare] = {}
        self._replies: dict[str, m.Reply] = {}
        self._expected = 0
        self._exchange = 0  # the number of the latest in this solve
        self._asked_at, self._asked_beats = 0.0, 0  # of the open questions, and the beats since
        self._tallying: set[str] = set()  # the agents that have told how far they are with them
        self._waiter: asyncio.Future[None] | None = None
        self._failures: dict[str, CoblockError] = {}  # of the agents that are gone for good
        self._ending: m.Stop | None = None  # of the last solve, until the next begins
        self._closing: dict[str, str] | None = None  # while it closes: who has failed to, and why
        self._farewell: m.Stop | None = None
        self._resumable = False
        self._gathering = False
        self._missed = 0  # how many were last named as absent
        self._opened_at = 0.0
        self._solve_beats = 0  # since the solve began: only silence within it counts against anyone
        self._halt: CoblockError | None = None
        self._reported: set[str] = set()
        self._timer = self._loop.call_later(BEAT_SECONDS, self._tick)
        port.open(self._receive)

    @property
    def absent(self) -> list[str]:
        """Where a run can do without them, also those that have fallen silent since the last."""
        return [
            name
            for name, member in self.members.items()
            if member.blocks is None or (self._gathering and member.lost and self.terms.quorum)
        ]

    @property
    def awaited(self) -> list[str]:
        """Those that have kept the open exchange waiting for some time."""
        late = self._loop.time() - self._asked_at >= BEAT_SECONDS
        return [name for name, own in self.members.items() if late and own.question is not None]

    def open(self, terms: Terms) -> None:
        """Begin a solve. Everyone may take part in it, whatever became of the last."""
        self.terms, self.members, self.left_out = terms, dict(self.everyone), {}
        self._ending, self._exchange = None, 0
        if self.masking:
            self.masking.between_solves()
        self._opened_at, self._solve_beats = self._loop.time(), 0
        for member in self.members.values():
            member.seconds = member.reply_seconds = 0.0
            member.begun = member.late = False
            self._notify(member)

    async def gather(self) -> None:
        """Wait until every member has joined, and has built its blocks for this solve."""
        with self._reporting(0):
            await self._wait_for_joining()
            begin = m.Begin(self.terms.run_id, self.terms.label)
            stale = [n for n, member in self.members.items() if member.renews and not member.begun]
            if stale and self.masking:
                self.masking.reset()
            limit = max(self.terms.wait or 0, self.terms.deadline or 0)
            await self._put(dict.fromkeys(stale, (begin, None)), limit)
        if not self._exchange:
            text = f"Run {self.terms.run_id} has all its agents."
            text = f"Run {self.terms.run_id} begins." if self.left_out else text
            note("opened", text, run_id=self.terms.run_id, label=self.terms.label)

    async def prepare(self, openings: Mapping[str, m.Prepare]) -> None:
        """Open a solve. An agent that restarts later is given its opening again."""
        told = {"run_id": self.terms.run_id, "label": self.terms.label, "revision": m.REVISION}
        self._openings = {name: replace(opening, **told) for name, opening in openings.items()}
        await self.ask({name: (opening, None) for name, opening in self._openings.items()})

    async def ask(
        self, questions: Mapping[str, tuple[m.Question, Ints | None]]
    ) -> dict[str, m.Reply]:
        """Put all the questions in flight at once, and wait for all the answers."""
        self._exchange += 1
        with self._reporting(self._exchange):
            replies = await self._put(questions, self.terms.deadline)
        self.exchanges += 1
        return replies

    def couplings(self, stated: Mapping[str, Coupling]) -> Mapping[str, Coupling]:
        """Those that hold among the members. An `InputError` may blame one whose blocks misfit."""
        if not (quorum := self.terms.quorum):
            return stated
        touched = set()
        for name, member in self.members.items():
            check_fit(name, member.blocks or (), stated)
            touched |= {touch.coupling for block in member.blocks or () for touch in block.touches}
        return quorum.couplings_without(self.left_out, stated, touched)

    def leave_out(self, error: CoblockError) -> bool:
        """Go on without the agents that `error` blames, or add to it why the quorum forbids it."""
        reasons = {name: why for name, why in blamed_by(error).items() if name in self.members}
        if not (reasons and self.terms.quorum):
            return False
        if objection := self.terms.quorum.objection(self.members.keys() - reasons.keys()):
            error.args = (f"{error} {objection}",)
            return False
        for name, why in reasons.items():
            self.left_out[name] = why
            warn("left-out", f"Going on without agent {name!r}: {why}.", agent=name, reason=why)
            self._notify(self.members.pop(name))
        return True

    async def conclude(self, status: str, message: str, settled: bool) -> dict[str, str]:
        """Tell the parties how the solve has ended. If they have `settled`, wait while they take
        their results. Returns those that did not, and why."""
        stop = m.Stop(status, message[:4000], self.terms.run_id, self.terms.label)
        untaken: dict[str, str] = {}
        self._closing = untaken
        try:
            takers = [name for name, own in self.members.items() if own.publishes and settled]
            await self._put(dict.fromkeys(takers, (m.Close(stop), None)), self.terms.deadline)
        except Halt as halt:
            untaken |= {name: str(halt) for name in takers if name not in self._replies}
        finally:
            self._closing, self._ending = None, stop
            for member in self.everyone.values():
                self._notify(member)
        return untaken

    def halt(self, reason: CoblockError | None) -> None:
        """Raise `reason` from the present or the next wait, once. None withdraws it."""
        self._halt = reason
        self._wake()

    def give_up(self, name: str, reason: str) -> None:
        """The agent is gone for good."""
        self._failures.setdefault(name, failure_of(name, reason))
        self._wake()

    def has_given_up(self, name: str) -> bool:
        return name in self._failures

    def expel(self, name: str, reason: str) -> None:
        """Refuse an agent that has joined. Its name is free again."""
        member = self.members[name]
        self.members[name] = self.everyone[name] = Member(name, member.key)
        member.instance = None
        if member.peer is not None:
            self._by_peer.pop(member.peer, None)
            self._refuse(member.peer, f"agent {name!r}", reason)

    async def dismiss(self, status: str, message: str, resumable: bool = False) -> None:
        """Tell the agents that the run is over, and give them a moment to say goodbye.

        Those of a `resumable` run go on to wait for the next coordinator.
        """
        self._farewell = m.Stop(status, message[:4000], self.terms.run_id, self.terms.label)
        self._resumable = resumable
        for _ in range(_GOODBYES):
            for peer, member in list(self._by_peer.items()):
                reached = self._send_farewell(peer, member.instance or 0, member)
                if not reached or member.silent_beats > _TAKEOVER_BEATS:
                    del self._by_peer[peer]
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_GOODBYE_SECONDS):
                    while self._by_peer:
                        await self._wait()

    def close(self) -> None:
        self._timer.cancel()
        self._port.close()

    def _send_farewell(self, peer: bytes, instance: int, member: Member | None) -> bool:
        stop = (member and self._exclusion(member)) or self._farewell
        assert stop
        pause = m.Welcome(instance, member.epoch if member else 0, stop)
        return self._port.send(peer, codec.encode(pause if self._resumable else stop))

    def _exclusion(self, member: Member) -> m.Stop | None:
        if (why := self.left_out.get(member.name)) is None:
            return None
        message = f"The run went on without this party: {why}."[:4000]
        return m.Stop(m.LEFT_OUT, message, self.terms.run_id, self.terms.label)

    def _welcome(self, member: Member) -> bytes:
        welcome = m.Welcome(member.instance or 0, member.epoch)
        if member.publishes:
            welcome.ended = self._exclusion(member) or (None if member.late else self._ending)
        if member.publishes and not self._ending:
            welcome.run_id, welcome.label = self.terms.run_id, self.terms.label
        return codec.encode(welcome)

    def _notify(self, member: Member) -> None:
        """At once, and not only with the answer to its next beat."""
        if member.publishes and member.peer is not None:
            self._port.send(member.peer, self._welcome(member))

    @contextlib.contextmanager
    def _reporting(self, exchange: int) -> Iterator[None]:
        waited = self.terms.waited or (lambda exchange, error: None)
        try:
            yield
        except BaseException as error:
            waited(exchange, error)
            raise
        waited(exchange, None)

    async def _wait_for_joining(self) -> None:
        self._gathering, wait = True, self.terms.wait
        timer = wait and self._loop.call_at(self._opened_at + wait, self._give_up_on_absent, wait)
        try:
            while self.absent or self._failure():
                await self._wait()
        finally:
            self._gathering = False
            if timer:
                timer.cancel()

    async def _put(
        self, questions: Mapping[str, tuple[m.Question, Ints | None]], limit: float | None
    ) -> dict[str, m.Reply]:
        self._replies, self._expected = {}, len(questions)
        self._asked_at, self._asked_beats, self._tallying = self._loop.time(), 0, set()
        timer = limit and self._loop.call_later(limit, self._give_up_on_late, limit)
        try:
            for name, (question, positions) in questions.items():
                member = self.members[name]
                member.question, member.positions = question, positions
                self._transmit(member)
            while len(self._replies) < self._expected:
                await self._wait()
            return self._replies
        finally:
            if timer:
                timer.cancel()
            for name in questions:
                if (member := self.members[name]).question is not None:
                    member.reply_seconds += self._loop.time() - self._asked_at
                member.question, member.request = None, b""

    def _failure(self) -> CoblockError | None:
        return next((own for name, own in self._failures.items() if name in self.members), None)

    async def _wait(self) -> None:
        if not self._farewell:
            if failure := self._failure():
                raise failure
            if self._halt:
                reason, self._halt = self._halt, None
                raise reason
        self._waiter = self._loop.create_future()
        await self._waiter

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _transmit(self, member: Member) -> None:
        try:
            opening = self._openings.get(member.name) or m.Prepare()
            exchange = self._exchange if self.masking else 0
            request = member.next_request(opening, exchange, self._loop.time())
        except codec.TooLarge as error:
            raise InputError(f"Agent {member.name!r}: {error}") from None
        if member.peer is not None:
            self._port.send(member.peer, request)

    def _receive(self, peer: bytes, key: str | None, data: bytes) -> None:
        try:
            message = codec.decode_from_agent(data)
        except codec.WrongVersion as mismatch:
            return self._refuse(peer, self._sender(peer), f"it speaks {mismatch}")
        except codec.Malformed as error:
            return self._drop(peer, str(error))
        if self._farewell:
            if isinstance(message, m.Bye):
                self._by_peer.pop(peer, None)
                self._wake()
            elif isinstance(message, m.Hello | m.Beat):
                member = self._by_instance.get(message.instance)
                if isinstance(message, m.Hello):
                    member = self.everyone.get(message.name)
                own = member if member and member.key == key else None
                self._send_farewell(peer, message.instance, own)
        elif isinstance(message, m.Reply | m.Fault):
            member = self._by_peer.get(peer)
            if member and member.key == key and member.awaits(message):
                self._answered(member, message)
        elif isinstance(message, m.Hello):
            self._hello(peer, key, message)
        elif isinstance(message, m.Beat):
            member = self._by_instance.get(message.instance)
            if member and member.key == key and member.instance == message.instance:
                self._heard(member, peer, message.busy)
                if message.tallies and member.question is not None:
                    member.tallies = message.tallies
                    self._tallying.add(member.name)
            elif message.name and (objection := self._objection(message.name, key)):
                self._refuse(peer, f"agent {message.name!r}", objection)
            else:
                self._port.send(peer, codec.encode(m.Rejoin(m.REVISION)))

    def _sender(self, peer: bytes) -> str:
        member = self._by_peer.get(peer)
        return f"agent {member.name!r}" if member else "a peer that has not joined"

    def _drop(self, peer: bytes, flaw: str) -> None:
        self.dropped += 1
        if member := self._by_peer.get(peer):
            member.malformed = flaw
        if (sender := self._sender(peer)) not in self._reported:
            self._reported.add(sender)
            text = f"Dropped a malformed message from {sender} ({flaw}); its others go unreported."
            warn("malformed", text, agent=member and member.name)

    def _answered(self, member: Member, answer: m.Reply | m.Fault) -> None:
        _alive(member)
        building = isinstance(member.question, m.Begin)
        if isinstance(answer, m.Fault) and self._closing is not None:
            return self._excuse(member, answer.reason)
        if isinstance(answer, m.Fault):
            return self.halt(self._halt or error_of(member.name, answer, building))
        if not member.accept(answer):
            return self._transmit(member)
        if building:
            member.blocks, member.begun = answer.blocks or member.blocks, True
        elif self._closing is None:
            member.reply_seconds += self._loop.time() - self._asked_at
        self._replies[member.name] = answer
        if len(self._replies) == self._expected:
            self._wake()
        return None

    def _excuse(self, member: Member, why: str) -> None:
        """The run's answer stands, whether or not this party takes its result."""
        assert self._closing is not None
        self._closing[member.name], member.question, member.request = why, None, b""
        self._expected -= 1
        self._wake()

    def _heard(self, member: Member, peer: bytes, busy: bool) -> None:
        assert member.instance is not None
        if redialled := member.peer != peer:
            self._by_peer.pop(member.peer or b"", None)
            member.peer, self._by_peer[peer] = peer, member
        if member.lost and self._gathering:
            self._wake()
        _alive(member)
        member.beats += 1
        self._port.send(peer, self._welcome(member))
        if busy:
            member.idle_beats = 0
        elif member.needs_repeat(self._loop.time(), redialled):
            self._port.send(peer, member.request)

    def _objection(self, name: str, key: str | None) -> str:
        if name not in self.everyone:
            return (
                f"the run has no agent of that name.{suggestion(name, self.everyone).rstrip('.')}"
            )
        return "the run file binds that name to another key" * (self.everyone[name].key != key)

    def _hello(self, peer: bytes, key: str | None, hello: m.Hello) -> None:
        who = f"agent {hello.name!r}"
        if objection := self._objection(hello.name, key):
            return self._refuse(peer, who, objection)
        member = self.everyone[hello.name]
        if self.masking and not (hello.masks or hello.fault):
            return self._refuse(peer, who, "the run is masked, which needs a later coblock (0.3.0)")
        if hello.instance == member.instance:
            return self._heard(member, peer, busy=False)
        if self._is_held(member):
            # Only beats that follow the newcomer's arrival prove that the holder lives.
            if member.beats - member.claims.setdefault(hello.instance, member.beats) >= 2:
                self._refuse(peer, who, "an agent of that name is already running")
            return
        # One that renews announces its blocks in each solve, and one that is left out has none.
        bound = member.name in self.members and not (hello.renews and not member.begun)
        bound &= not (hello.renews and self._ending)
        if hello.fault:
            self._failures.setdefault(member.name, error_of(member.name, hello.fault, True))
        elif bound and member.blocks and codec.pack(member.blocks) != codec.pack(hello.blocks):
            return self._refuse(peer, who, "its blocks are not the ones that it had before")
        else:
            event = "joined" if member.blocks is None else "rejoined"
            note(event, f"Agent {member.name!r} {event}.", agent=member.name)
            member.blocks, member.lost = hello.blocks, False
        self.restarts += member.instance is not None
        member.admit(hello.instance)
        member.renews, member.publishes = hello.renews, hello.publishes
        member.late = self._ending is not None
        self._by_instance[hello.instance] = member
        self._heard(member, peer, busy=True)
        if member.question is not None:
            self._transmit(member)
        self._wake()

    def _is_held(self, member: Member) -> bool:
        if member.peer is None or member.instance is None or member.silent_beats > _TAKEOVER_BEATS:
            return False
        return self._port.send(member.peer, self._welcome(member))

    def _refuse(self, peer: bytes, who: str, reason: str) -> None:
        self._port.send(peer, codec.encode(m.Refuse(reason[:4000])))
        if who + reason not in self._reported and len(self._reported) < 100:
            self._reported.add(who + reason)
            warn("refused", f"Refused {who}: {reason}.")

    def _tick(self) -> None:
        # Silence is counted in ticks, not by the clock: a pause of our own is nobody else's fault.
        self._timer = self._loop.call_later(BEAT_SECONDS, self._tick)
        self._solve_beats += 1
        self._asked_beats += 1
        if self._asked_beats >= _LONG_BEATS:
            self._log_progress()
        if self._asked_beats % _REMINDER_BEATS == _LONG_BEATS and (slow := self.awaited):
            text = f"The round has waited {self._asked_beats * BEAT_SECONDS:g} s for agent"
            note("slow", f"{text} {listing(map(repr, slow))}.", agents=slow)
        joining, silent = self._reassure_senders(), []
        for member in self.everyone.values():
            member.silent_beats += 1
            # One that beats, but never takes its request, is as good as silent.
            quiet = min(max(member.silent_beats, member.idle_beats), self._solve_beats)
            if member.question is not None and self._closing is not None:
                if quiet > _TAKEOVER_BEATS:
                    self._excuse(member, "it fell silent")
            elif (quiet - 1) * BEAT_SECONDS >= self._patience and member.question is not None:
                silent.append(member)
            elif member.silent_beats == _TAKEOVER_BEATS + 1 and member.blocks is not None:
                member.lost = True
                text = f"Agent {member.name!r} is silent; waiting up to {self._patience:g} s."
                warn("lost", text, agent=member.name)
        if self._gathering and (absent := self.absent):
            self._miss(absent, joining)
        elif garbled := next((member for member in silent if member.malformed), None):
            what = f"sent a malformed reply: {garbled.malformed}"
            self.halt(self._halt or failure_of(garbled.name, what))
        elif names := [member.name for member in silent]:
            time = f"{self._patience:g} s"
            complaint = f"No word from agent {listing(map(repr, names))} for {time}."
            self._fail(names, complaint + _ADVICE.format("--patience"), f"it was silent for {time}")

    def _log_progress(self) -> None:
        stages: dict[str, tuple[int, int]] = {}
        for name, member in self.members.items():
            answered = name in self._replies
            if member.question is not None and (answered or name in self._tallying):
                for own in member.tallies:
                    done, total = stages.get(own.what, (0, 0))
                    done += own.total if answered else own.done
                    stages[own.what] = done, total + own.total
        for what, (done, total) in stages.items():
            if done < total:
                return progress(what, done, total, self._asked_beats * BEAT_SECONDS)

    def _reassure_senders(self) -> bool:
        """Answer for the beats that wait behind a long message. True if one may be a `Hello`."""
        joining = False
        for peer in self._port.receiving():
            if member := self._by_peer.get(peer):
                self._heard(member, peer, busy=True)
            else:
                joining = True
                self._port.send(peer, codec.encode(m.Welcome(0, 0)))
        return joining

    def _miss(self, absent: list[str], joining: bool) -> None:
        beats = self._solve_beats
        if (beats - 1) * BEAT_SECONDS >= self._join_seconds and not (joining or self.terms.wait):
            self._give_up_on_absent(self._join_seconds)
        elif beats % _REMINDER_BEATS == 0 or len(absent) != self._missed:
            self._missed = len(absent)
            note("waiting", f"Waiting for agent {listing(map(repr, absent))}.", missing=absent)

    def _give_up_on_absent(self, seconds: float) -> None:
        if absent := self.absent:
            what, advice = f"did not join within {seconds:g} s", _ADVICE.format("--wait")
            self._fail(absent, f"Agent {listing(map(repr, absent))} {what}.{advice}", f"it {what}")

    def _give_up_on_late(self, seconds: float) -> None:
        late = [member for member in self.members.values() if member.question is not None]
        task = "build its block" if late and isinstance(late[0].question, m.Begin) else "answer"
        what, names = f"did not {task} within {seconds:g} s", [member.name for member in late]
        if self._closing is not None:
            for member in late:
                self._excuse(member, f"it {what}")
        elif late:
            self._fail(names, f"Agent {listing(map(repr, names))} {what}.", f"it {what}")

    def _fail(self, names: list[str], complaint: str, why: str) -> None:
        failure = blaming(Halt(Status.AGENT_FAILED, complaint), dict.fromkeys(names, why))
        self.halt(self._halt or failure)


def _alive(member: Member) -> None:
    if member.lost:
        seconds = member.silent_beats * BEAT_SECONDS
        note("back", f"Agent {member.name!r} is back after {seconds:g} s.", agent=member.name)
    member.silent_beats, member.lost = 0, False
