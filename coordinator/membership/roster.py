"""The coordinator's side of the protocol: who is admitted, who is alive, who owes an answer."""

import asyncio
import contextlib
from collections.abc import Mapping

from msgspec.structs import replace

from coblock.coordinator.membership.masking import Masking
from coblock.coordinator.membership.member import Member
from coblock.coordinator.status import Halt, Numerical, Status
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
_LONG_BEATS = 3  # from then on, a question's progress is logged
_ADVICE = " Check that it runs and can reach this address, or raise --patience."


class Roster:
    """The agents named in `keys`, each admitted only with its public key (None: no encryption)."""

    def __init__(
        self, port: Port, keys: Mapping[str, str | None], patience: float, join_seconds: float
    ) -> None:
        self.members = {name: Member(name, key) for name, key in keys.items()}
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
        self._asked_beats = 0  # since the open questions were put
        self._tallying: set[str] = set()  # the agents that have told how far they are with them
        self._waiter: asyncio.Future[None] | None = None
        self._failure: CoblockError | None = None
        self._farewell: m.Stop | None = None
        self._resumable = False
        self._run_id = ""
        self._gathering = False
        self._missed = 0  # how many were last named as absent
        self._solve_beats = 0  # since the solve began: only silence within it counts against anyone
        self._halt: CoblockError | None = None
        self._reported: set[str] = set()
        self._timer = self._loop.call_later(BEAT_SECONDS, self._tick)
        port.open(self._receive)

    @property
    def absent(self) -> list[str]:
        return [name for name, member in self.members.items() if member.blocks is None]

    async def gather(self, run_id: str = "") -> None:
        """Begin a solve, by waiting until every agent has joined."""
        self._run_id, self._solve_beats, self._gathering = run_id, 0, True
        try:
            for member in self.members.values():
                while member.blocks is None:
                    await self._wait()
        finally:
            self._gathering = False
        note("opened", f"Run {run_id} has all its agents.", run_id=run_id)

    async def prepare(self, openings: Mapping[str, m.Prepare]) -> None:
        """Open a solve. An agent that restarts later is given its opening again."""
        self._openings = openings = {
            name: replace(opening, run_id=self._run_id) for name, opening in openings.items()
        }
        for member in self.members.values():
            member.seconds = 0.0
        await self.ask({name: (opening, None) for name, opening in openings.items()})

    async def ask(
        self, questions: Mapping[str, tuple[m.Question, Ints | None]]
    ) -> dict[str, m.Reply]:
        """Put all the questions in flight at once, and wait for all the answers."""
        self._replies, self._expected = {}, len(questions)
        self._asked_beats, self._tallying = 0, set()
        try:
            for name, (question, positions) in questions.items():
                member = self.members[name]
                member.question, member.positions = question, positions
                self._transmit(member)
            while len(self._replies) < self._expected:
                await self._wait()
            self.exchanges += 1
            return self._replies
        finally:
            for name in questions:
                self.members[name].question, self.members[name].request = None, b""

    def halt(self, reason: CoblockError | None) -> None:
        """Raise `reason` from the present or the next wait, once. None withdraws it."""
        self._halt = reason
        self._wake()

    def give_up(self, name: str, reason: str) -> None:
        """The agent is gone for good."""
        self._failure = self._failure or Halt(Status.AGENT_FAILED, f"Agent {name!r} {reason}")
        self._wake()

    def expel(self, name: str, reason: str) -> None:
        """Refuse an agent that has joined. Its name is free again."""
        member = self.members[name]
        self.members[name] = Member(name, member.key)
        member.instance = None
        if member.peer is not None:
            self._by_peer.pop(member.peer, None)
            self._refuse(member.peer, f"agent {name!r}", reason)

    async def dismiss(self, status: str, message: str, resumable: bool = False) -> None:
        """Tell the agents that the run is over, and give them a moment to say goodbye.

        Those of a `resumable` run go on to wait for the next coordinator.
        """
        self._farewell, self._resumable = m.Stop(status, message[:4000], self._run_id), resumable
        for _ in range(_GOODBYES):
            for peer, member in list(self._by_peer.items()):
                reached = self._send_farewell(peer, member.instance or 0)
                if not reached or member.silent_beats > _TAKEOVER_BEATS:
                    del self._by_peer[peer]
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_GOODBYE_SECONDS):
                    while self._by_peer:
                        await self._wait()

    def _send_farewell(self, peer: bytes, instance: int) -> bool:
        assert self._farewell
        member = self._by_instance.get(instance)
        pause = m.Welcome(instance, member.epoch if member else 0, self._farewell)
        return self._port.send(peer, codec.encode(pause if self._resumable else self._farewell))

    def close(self) -> None:
        self._timer.cancel()
        self._port.close()

    async def _wait(self) -> None:
        if self._failure and not self._farewell:
            raise self._failure
        if self._halt and not self._farewell:
            reason, self._halt = self._halt, None
            raise reason
        self._waiter = self._loop.create_future()
        await self._waiter

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _transmit(self, member: Member) -> None:
        try:
            request = member.next_request(self._openings[member.name], self._loop.time())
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
                self._send_farewell(peer, message.instance)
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
            else:
                self._port.send(peer, codec.encode(m.Rejoin()))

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
        if isinstance(answer, m.Fault):
            self.halt(self._halt or _error(member.name, answer))
        elif not member.accept(answer):
            self._transmit(member)
        else:
            self._replies[member.name] = answer
            if len(self._replies) == self._expected:
                self._wake()

    def _heard(self, member: Member, peer: bytes, busy: bool) -> None:
        assert member.instance is not None
        if redialled := member.peer != peer:
            self._by_peer.pop(member.peer or b"", None)
            member.peer, self._by_peer[peer] = peer, member
        _alive(member)
        member.beats += 1
        self._port.send(peer, codec.encode(m.Welcome(member.instance, member.epoch)))
        if busy:
            member.idle_beats = 0
        elif member.needs_repeat(self._loop.time(), redialled):
            self._port.send(peer, member.request)

    def _hello(self, peer: bytes, key: str | None, hello: m.Hello) -> None:
        who, member = f"agent {hello.name!r}", self.members.get(hello.name)
        if member is None:
            hint = suggestion(hello.name, self.members).rstrip(".")
            return self._refuse(peer, who, f"the run has no agent of that name.{hint}")
        if member.key != key:
            return self._refuse(peer, who, "the run file binds that name to another key")
        if self.masking and not (hello.masks or hello.fault):
            return self._refuse(peer, who, "the run is masked, which needs a later coblock (0.3.0)")
        if hello.instance == member.instance:
            return self._heard(member, peer, busy=False)
        if self._is_held(member):
            # Only beats that follow the newcomer's arrival prove that the holder lives.
            if member.beats - member.claims.setdefault(hello.instance, member.beats) >= 2:
                self._refuse(peer, who, "an agent of that name is already running")
            return
        if hello.fault:
            self._failure = self._failure or _error(member.name, hello.fault)
        elif member.blocks is not None and codec.pack(member.blocks) != codec.pack(hello.blocks):
            return self._refuse(peer, who, "its blocks are not the ones that it had before")
        else:
            event = "joined" if member.blocks is None else "rejoined"
            note(event, f"Agent {member.name!r} {event}.", agent=member.name)
            member.blocks, member.lost = hello.blocks, False
        self.restarts += member.instance is not None
        member.admit(hello.instance)
        self._by_instance[hello.instance] = member
        self._heard(member, peer, busy=True)
        if member.question is not None:
            self._transmit(member)
        self._wake()

    def _is_held(self, member: Member) -> bool:
        if member.peer is None or member.instance is None or member.silent_beats > _TAKEOVER_BEATS:
            return False
        return self._port.send(member.peer, codec.encode(m.Welcome(member.instance, member.epoch)))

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
        joining, silent = self._reassure_senders(), []
        for member in self.members.values():
            member.silent_beats += 1
            # One that beats, but never takes its request, is as good as silent.
            quiet = min(max(member.silent_beats, member.idle_beats), self._solve_beats)
            if (quiet - 1) * BEAT_SECONDS >= self._patience and member.question is not None:
                silent.append(member)
            elif member.silent_beats == _TAKEOVER_BEATS + 1 and member.blocks is not None:
                member.lost = True
                text = f"Agent {member.name!r} is silent; waiting up to {self._patience:g} s."
                warn("lost", text, agent=member.name)
        if self._gathering and (absent := self.absent):
            self._miss(absent, joining)
        elif garbled := next((member for member in silent if member.malformed), None):
            self._fail(f"Agent {garbled.name!r} sent a malformed reply: {garbled.malformed}.")
        elif silent:
            names = listing(repr(member.name) for member in silent)
            self._fail(f"No word from agent {names} for {self._patience:g} s.{_ADVICE}")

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
        names, beats = listing(map(repr, absent)), self._solve_beats
        if (beats - 1) * BEAT_SECONDS >= self._join_seconds and not joining:
            self._fail(f"Agent {names} did not join within {self._join_seconds:g} s.{_ADVICE}")
        elif beats % _REMINDER_BEATS == 0 or len(absent) != self._missed:
            self._missed = len(absent)
            note("waiting", f"Waiting for agent {names}.", missing=absent)

    def _fail(self, complaint: str) -> None:
        self.halt(self._halt or Halt(Status.AGENT_FAILED, complaint))


def _alive(member: Member) -> None:
    if member.lost:
        seconds = member.silent_beats * BEAT_SECONDS
        note("back", f"Agent {member.name!r} is back after {seconds:g} s.", agent=member.name)
    member.silent_beats, member.lost = 0, False


def _error(agent: str, fault: m.Fault) -> CoblockError:
    same = fault.block in ("", agent)
    who = f"Block {agent!r}" if same else f"Block {fault.block!r} of agent {agent!r}"
    reason = fault.reason.rstrip(".")
    if fault.kind == "input":
        return InputError(f"Block {fault.block or agent!r}: {fault.reason}")
    if fault.kind == "infeasible":
        return Halt(Status.INFEASIBLE, f"{who} is infeasible on its own: {reason}.")
    if fault.kind == "unbounded":
        return Halt(Status.UNBOUNDED, f"{who} is unbounded on its own: {reason}.")
    failure = Numerical if fault.kind == "numerical" else Halt
    return failure(Status.AGENT_FAILED, f"{who} failed: {reason}.")
