"""The agents of one solve: who takes part, who owes an answer, and who is waited for no longer."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from coblock.coordinator.membership.admission import TAKEOVER_BEATS, Admission
from coblock.coordinator.membership.blame import blamed_by, blaming, error_of, failure_of
from coblock.coordinator.membership.member import Member
from coblock.coordinator.membership.quorum import Quorum, check_fit
from coblock.coordinator.problem.couplings import Coupling
from coblock.coordinator.status import Halt, Status
from coblock.protocols.arrays import Ints
from coblock.protocols.errors import CoblockError, InputError, listing
from coblock.protocols.events import note, progress, warn
from coblock.protocols.timing import BEAT_SECONDS
from coblock.protocols.transport.ends import Port
from coblock.protocols.wire import codec
from coblock.protocols.wire import messages as m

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


class Roster(Admission):
    """It bears an agent's silence for `patience`, and its absence for `join_seconds`."""

    def __init__(
        self, port: Port, keys: Mapping[str, str | None], patience: float, join_seconds: float
    ) -> None:
        super().__init__(port, keys)
        self.members = dict(self.everyone)  # those who take part in this solve
        self.left_out: dict[str, str] = {}  # the others, and why
        self.terms = Terms()
        self.exchanges = 0  # completed calls of `ask`
        self._patience, self._join_seconds = patience, join_seconds
        self._openings: Mapping[str, m.Prepare] = {}
        self._replies: dict[str, m.Reply] = {}
        self._expected = 0
        self._exchange = 0  # the number of the latest in this solve
        self._asked_at, self._asked_beats = 0.0, 0  # of the open questions, and the beats since
        self._tallying: set[str] = set()  # the agents that have told how far they are with them
        self._closing: dict[str, str] | None = None  # while it closes: who has failed to, and why
        self._gathering = False
        self._missed = 0  # how many were last named as absent
        self._opened_at = 0.0
        self._solve_beats = 0  # since the solve began: only silence within it counts against anyone
        self._halt: CoblockError | None = None
        self._timer = self._loop.call_later(BEAT_SECONDS, self._tick)
        port.open(self._receive)

    @property
    def absent(self) -> list[str]:
        """Where a run can do without them, also those that have fallen silent since the last."""
        spare = self._gathering and not self._exchange and self.terms.quorum
        return [
            name
            for name, member in self.members.items()
            if member.blocks is None or (member.lost and spare)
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
        self._turn_away(member, reason)

    async def dismiss(self, status: str, message: str, resumable: bool = False) -> None:
        """Tell the agents that the run is over, and give them a moment to say goodbye.

        Those of a `resumable` run go on to wait for the next coordinator.
        """
        farewell = m.Stop(status, message[:4000], self.terms.run_id, self.terms.label)
        await self._say_goodbye(farewell, resumable)

    def close(self) -> None:
        self._timer.cancel()
        super().close()

    def _is_bound(self, member: Member, hello: m.Hello) -> bool:
        """One that renews announces its blocks in each solve, and one that is left out has none."""
        free = hello.renews and (self._ending is not None or not member.begun)
        return member.name in self.members and not free

    def _tallied(self, member: Member, tallies: tuple[m.Tally, ...]) -> None:
        member.tallies = tallies
        self._tallying.add(member.name)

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
        if failure := self._failure():
            raise failure
        if self._halt:
            reason, self._halt = self._halt, None
            raise reason
        await self._sleep()

    def _transmit(self, member: Member) -> None:
        try:
            opening = self._openings.get(member.name) or m.Prepare()
            exchange = self._exchange if self.masking else 0
            request = member.next_request(opening, exchange, self._loop.time())
        except codec.TooLarge as error:
            raise InputError(f"Agent {member.name!r}: {error}") from None
        if member.peer is not None:
            self._port.send(member.peer, request)

    def _answered(self, member: Member, answer: m.Reply | m.Fault) -> None:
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
                if quiet > TAKEOVER_BEATS:
                    self._excuse(member, "it fell silent")
            elif (quiet - 1) * BEAT_SECONDS >= self._patience and member.question is not None:
                silent.append(member)
            elif member.silent_beats == TAKEOVER_BEATS + 1 and member.blocks is not None:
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
