"""A host that can also answer masked questions, and that refuses others if its guard says so.

The rules, against a coordinator that chooses its orders to single a party out:

1. An answer depends only on the party's model and on what is hashed. A muster wipes all else.
2. Whether an order is refused never depends on private values, nor does the number of its solves.
   It is checked in full first, and a failure after that is only counted, in a total.
3. A refusal, or a fault by name, ends the party's part in the run.
"""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure, Host
from coblock.agents.masked.guard import Guard
from coblock.agents.masked.ordering import RowOrder
from coblock.agents.oracle import BlockError, Oracle
from coblock.agents.resident import Resident
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import LocalPart, Summands
from coblock.protocols.errors import Refusal, listing
from coblock.protocols.events import warn
from coblock.protocols.masks.masker import FAILED, NUMERICAL, Masker
from coblock.protocols.masks.pairs import KEY_BYTES, Secrets
from coblock.protocols.masks.residues import LEAN
from coblock.protocols.masks.sealing import Handover, seal
from coblock.protocols.wire import messages as m
from coblock.protocols.wire.codec import MAX_MESSAGE_BYTES, Malformed, unpack

_MOST_SUMS = MAX_MESSAGE_BYTES // (4 * LEAN.width) - 1024  # of an application: one message's worth


@dataclass
class _Mustered:
    """All that lasts from one muster to the next."""

    masker: Masker
    order: RowOrder
    local: LocalPart
    # A block that has no `forget` may remember answers from before the muster, when the others were
    # asked something else. Until it has answered exactly, no total may depend on those.
    stale: bool = True
    trouble: float = 0.0  # to add to the count of heads, in this step
    last: tuple[Floats, Floats] | None = None  # the summands, in case their total was unreadable


@dataclass
class _Run:
    """All that lasts from one run's id to the next."""

    opening: m.Prepare
    spent: Counter[str] = field(default_factory=Counter)
    parties: set[str] | None = None  # of its last muster
    ending: str = ""  # what this party left the run with


class Party(Host):
    def __init__(
        self, name: str, blocks: Mapping[str, Oracle], disclosure: Disclosure, guard: Guard
    ) -> None:
        super().__init__(blocks, disclosure)
        self.announced = tuple(map(guard.announced, self.infos))
        self.settled = False  # by the last request
        self._name, self._guard = name, guard
        self._strict = guard.peers is not None and not disclosure.everything
        self.resides = disclosure.everything and guard.peers is None
        self._resident = Resident(self.infos, self._ask_blocks)
        self._lasting = bytes.fromhex(guard.keys.secret) if guard.keys else os.urandom(KEY_BYTES)
        self._secrets: Secrets | None = None
        self._mustered: _Mustered | None = None
        self._run = _Run(m.Prepare({}))
        self._stepped = False
        self._warnings: set[str] = set()
        self._seconds = 0.0

    def answer(self, request: m.Request) -> m.Reply:
        question, self.settled = request.question, False
        if isinstance(question, m.Prepare) and question.run_id != self._run.opening.run_id:
            self._run = _Run(question)
        if self._run.ending:
            raise BlockFailure("", BlockError(self._run.ending))
        try:
            try:
                return self._answer(request)
            except (Refusal, Malformed) as refusal:
                self._mustered = None
                cause = refusal if isinstance(refusal, Refusal) else "an order is malformed"
                raise BlockFailure("", BlockError(f"it refuses to go on, as {cause}")) from None
        except BlockFailure as failure:
            if self._strict:
                self._mustered, self._run.ending = None, failure.public
            raise

    def drop_masks(self) -> None:
        """Something has happened to this party alone, so all must start afresh."""
        self._mustered = self._secrets = None
        self._resident.forget()

    def is_public(self, question: m.Question) -> bool:
        return (
            isinstance(question, m.Call)
            and not question.summed
            and all(question.topic in block.public_topics for block in self._blocks.values())
        )

    def _answer(self, request: m.Request) -> m.Reply:
        question, reply = request.question, m.Reply(request.epoch, request.number)
        self._spend("exchanges")
        if isinstance(question, m.Step):
            self._step(question, reply)
        elif isinstance(question, m.Enrol):
            self._secrets, self._mustered = Secrets(self._lasting), None
            reply.masked, reply.revision = self._secrets.public, m.REVISION
        elif isinstance(question, m.Muster):
            reply.masked = self._muster(question.roll)
        else:
            reply = self._open(request)
        return reply

    def _still_wanted(self) -> Iterable[int]:
        if self._mustered:
            return self._kept.keys() & self._mustered.local.rounds_held()
        return super()._still_wanted()

    def _spend(self, what: str) -> None:
        self._run.spent[what] += 1
        most = self._guard.most_exchanges
        if self._guard.distrusts_coordinator and self._run.spent[what] > most:
            raise Refusal(f"the run is over its limit of {most:,} {what}")

    def _open(self, request: m.Request) -> m.Reply:
        question, guarded = request.question, self._guard.peers is not None
        if isinstance(question, m.Prepare):
            if self._guard.distrusts_coordinator and any(question.parameters.values()):
                raise Refusal("parameters that the coordinator sets would single it out")
            self._run.opening, self._seconds = question, 0.0
            if self._mustered:
                self._mustered.masker.note_opening(question.run_id)
                self._mustered.local.open()
        elif isinstance(question, m.Call) and self.is_public(question):
            if self._mustered:
                self._mustered.masker.note_call(question.topic, request.blocks is None)
        elif guarded:
            raise Refusal('the run is not masked (it needs privacy = "masked")')
        if isinstance(question, m.Reside | m.Operate):
            if not self.resides:
                raise Refusal("only its owner's own coordinator may keep vectors with it")
            return self._resident.answer(question, m.Reply(request.epoch, request.number))
        if isinstance(question, m.Prepare | m.Settle):
            self._resident.forget()
        reply = super().answer(request)
        self.settled = isinstance(question, m.Settle)
        return replace(reply, seconds=0.0) if guarded else reply

    def _muster(self, roll: bytes) -> bytes | None:
        secrets, self._secrets = self._secrets, None  # a fresh key serves one muster
        if secrets is None:
            return None
        run, colluders = self._run, self._guard.colluders
        masker = Masker(self._name, self.infos, secrets, roll, colluders, run.opening.run_id)
        self._guard.check(masker.roll)
        present = set(masker.roll.parties)
        if back := sorted(present - (run.parties or present)):
            raise Refusal(f"{listing(map(repr, back))} was left out of this run, and stays out")
        run.parties = present
        # Under the first revision, public calls come before the first muster and must outlast it.
        if masker.roll.revision > 1 or self._stepped:
            self._forget()
            self._ask_blocks(run.opening)
        if self._guard.peers is None:
            text = "has no --peers, so it must trust the coordinator for the other parties' keys"
            self._warn_once("unguarded", text)
        if masker.roll.revision < m.REVISION:
            text = "is in a run whose coordinator or some party has a coblock before 0.3.0"
            self._warn_once("older", f"{text}: its masks bind less, and it cannot be audited")
        order = RowOrder(self.infos, masker.place)
        self._mustered = _Mustered(masker, order, LocalPart(order.blocks))
        return masker.roll_call()

    def _warn_once(self, event: str, text: str) -> None:
        if event not in self._warnings:
            self._warnings.add(event)
            warn(event, f"Agent {self._name!r} {text}.", agent=self._name)

    def _step(self, step: m.Step, reply: m.Reply) -> None:
        """An empty reply asks for a new muster."""
        if not (mustered := self._mustered):
            return
        masker, place = mustered.masker, mustered.order.place
        if not masker.confirmed:
            masker.confirm(step.password)
        order = unpack(step.order, m.Order)
        values, self._stepped = masker.hear(step, len(order.rows)), True
        if order.kind == "again":
            reply.masked = self._again(mustered, order, values)
            return
        mustered.last, mustered.trouble = None, 0.0
        if order.kind == "sum":
            summands = Summands({"total": self._summand(mustered, order)})
        else:
            by_entry = {name: values[place, i] for i, name in enumerate(order.rows)}
            summands = self._carry_out(mustered, order, by_entry)
        if order.kind == "conclude":
            self._conclude(mustered, summands, reply)
        sums = np.concatenate([[1.0 + mustered.trouble], *map(np.ravel, summands.sums.values())])
        by_row = np.empty((masker.rows, len(summands.by_entry)))
        for column, own in enumerate(summands.by_entry.values()):
            by_row[:, column] = np.bincount(place, own, masker.rows)
        mustered.last = sums, by_row
        sizes = {name: np.size(own) for name, own in summands.sums.items()}
        reply.form, reply.masked = m.Form(sizes, list(summands.by_entry)), masker.hide(sums, by_row)

    def _again(self, mustered: _Mustered, order: m.Order, values: Floats) -> bytes | None:
        if not mustered.last:
            return None
        (sums, by_row), places = mustered.last, order.common.get("sums")
        if not (
            isinstance(places, np.ndarray)
            and (places.dtype, places.ndim, len(order.rows)) == (np.int64, 1, 1)
            and places.size <= sums.size
            and ((places >= 0) & (places < sums.size)).all()
        ):
            raise Refusal("it is asked again for what it never sent")
        return mustered.masker.hide(sums[[0, *places]], by_row, values[:, 0] != 0)

    def _summand(self, mustered: _Mustered, order: m.Order) -> Floats:
        """A failure can be concealed only if the blocks have said how long their summand is."""
        sizes = {
            self._ask(name, block.summand_size, order.name, order.common)
            for name, block in self._blocks.items()
        }
        size = sizes.pop() if len(sizes) == 1 else None
        if (size or 0) > _MOST_SUMS:
            raise Refusal(f"a total of {size:,} numbers is over its limit of {_MOST_SUMS:,}")
        try:
            with np.errstate(all="ignore"):
                total = self._ask_blocks(m.Call(order.name, [order.common], summed=True)).values
            assert total is not None
            if size not in (None, total.size):
                raise BlockFailure("", BlockError(f"it gave {total.size} sums, not {size}"))
            return total
        except BlockFailure as failure:
            if size is None:
                raise
            self._conceal(mustered, failure)
            return np.full(size, np.nan)

    def _carry_out(
        self, mustered: _Mustered, order: m.Order, by_entry: dict[str, Floats]
    ) -> Summands:
        steps = mustered.local.run(order.name, order.common, by_entry)
        try:
            question = next(steps)
            while True:
                if isinstance(question, m.Settle):
                    self._settle_blocks(mustered, question)
                    question = steps.send(m.Reply(0, 0))
                else:
                    question = steps.send(self._solve(mustered, question))
        except StopIteration as end:
            summands: Summands = end.value
            return summands

    def _solve(self, mustered: _Mustered, question: m.Question) -> m.Reply:
        """A question that fails is answered with NaN, and a fixed one is solved in its place."""
        self._spend("solves")
        if isinstance(question, m.Prox) and mustered.stale:
            question = replace(question, accuracy=0.0)
        try:
            answer = self._ask_blocks(mustered.order.for_blocks(question))
        except BlockFailure as failure:
            self._conceal(mustered, failure)
            unknown = np.full(mustered.order.place.size, np.nan)
            return m.Reply(0, 0, values=unknown, rounding=unknown)
        mustered.stale &= not isinstance(question, m.Prox)
        return mustered.order.from_blocks(answer)

    def _settle_blocks(self, mustered: _Mustered, question: m.Settle) -> None:
        if not mustered.trouble:
            try:
                self._ask_blocks(mustered.order.for_blocks(question))
            except BlockFailure as failure:
                self._conceal(mustered, failure)
        if mustered.trouble:
            self._ask_blocks(m.Settle("agent-failed", False))
        self.settled = True

    def _conceal(self, mustered: _Mustered, failure: BlockFailure) -> None:
        """A failure is told by name only if the blocks, made fresh, fail on a fixed question too.

        Or a coordinator could put questions that overflow just when an entry is above a bound of
        its choice, and read that entry off the faults.
        """
        if self._disclosure.everything:
            raise failure
        if size := mustered.order.place.size:
            mustered.stale, fixed = True, m.Prox(np.zeros(size), np.ones(size))
            try:
                self._ask_blocks(fixed)
            except BlockFailure as again:
                self._forget()
                try:
                    self._ask_blocks(fixed)
                except BlockFailure:
                    raise again from None
        if not mustered.trouble:
            mustered.trouble = NUMERICAL if failure.kind == "numerical" else FAILED
            text = f"Block {failure.block or self._name!r} could not answer: {failure.private}"
            warn("failed", text, agent=self._name)

    def _conclude(self, mustered: _Mustered, summands: Summands, reply: m.Reply) -> None:
        """A cost that is withheld goes as noise, so that the others' stay hidden too."""
        told, outcomes = self._disclosure, list(self.outcomes.values())
        current = self.settled and not (mustered.stale and mustered.masker.rows)
        costs = [np.nan if outcome.cost is None else outcome.cost for outcome in outcomes]
        agreed = current and (told.cost or told.everything)
        summands.sums = {"cost": np.array([sum(costs) if agreed else np.nan])}
        summands.by_entry = {}
        if current and told.everything and self._guard.owner:
            solutions = [self.handed_in(name) for name in self.outcomes]
            private = {name: mustered.order.unsort(own) for name, own in summands.private.items()}
            handover = Handover(solutions, private, self._seconds)
            reply.sealed = seal(self._guard.owner, handover, self._name, self._run.opening.run_id)

    def _ask_blocks(self, question: m.Question) -> m.Reply:
        reply = super().answer(m.Request(0, 0, question))
        self._seconds += reply.seconds
        return reply
