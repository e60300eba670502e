"""A host that can also answer masked questions, and that refuses others if its guard says so."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure, Host
from coblock.agents.masked.guard import Guard
from coblock.agents.oracle import BlockError, Oracle
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import LocalPart, Summands
from coblock.protocols.events import warn
from coblock.protocols.masks.masker import FAILED, NUMERICAL, Masker, Refusal
from coblock.protocols.masks.pairs import KEY_BYTES, Secrets
from coblock.protocols.masks.sealing import Handover, seal
from coblock.protocols.wire import messages as m
from coblock.protocols.wire.codec import unpack


@dataclass
class _Mustered:
    """All that lasts from one muster to the next."""

    masker: Masker
    local: LocalPart
    # The blocks remember answers from before the muster, when the others may have been asked
    # something else. Until they have answered exactly, no total may depend on those.
    stale: bool = True
    trouble: float = 0.0  # to add to the count of heads, in this step
    last: tuple[Floats, Floats] | None = None  # the summands, in case their total was unreadable


class Party(Host):
    def __init__(
        self, name: str, blocks: Mapping[str, Oracle], disclosure: Disclosure, guard: Guard
    ) -> None:
        super().__init__(blocks, disclosure)
        self.announced = tuple(map(guard.announced, self.infos))
        self.settled = False  # by the last request
        self._name, self._guard = name, guard
        self._lasting = bytes.fromhex(guard.keys.secret) if guard.keys else os.urandom(KEY_BYTES)
        self._secrets: Secrets | None = None
        self._mustered: _Mustered | None = None
        self._opening = m.Prepare({})
        self._used = False  # since the opening
        self._warned = guard.peers is not None
        self._seconds = 0.0

    def answer(self, request: m.Request) -> m.Reply:
        question, reply = request.question, m.Reply(request.epoch, request.number)
        self.settled = False
        try:
            if isinstance(question, m.Step):
                self._step(question, reply)
            elif isinstance(question, m.Enrol):
                self._secrets, self._mustered = Secrets(self._lasting), None
                reply.masked = self._secrets.public
            elif isinstance(question, m.Muster):
                reply.masked = self._muster(question.roll)
            else:
                reply = self._open(request)
        except Refusal as refusal:
            self._mustered = None
            raise BlockFailure("", BlockError(f"it refuses to go on, as {refusal}")) from None
        return reply

    def _open(self, request: m.Request) -> m.Reply:
        question, guarded = request.question, self._guard.peers is not None
        if isinstance(question, m.Prepare):
            if self._guard.distrusts_coordinator and any(question.parameters.values()):
                raise Refusal("parameters that the coordinator sets would single it out")
            self._opening, self._used, self._seconds = question, False, 0.0
            if self._mustered:
                self._mustered.masker.note(b"prepare")
        elif guarded and not self._is_public(question):
            raise Refusal('the run is not masked (it needs privacy = "masked")')
        reply = super().answer(request)
        self.settled = isinstance(question, m.Settle)
        return replace(reply, seconds=0.0) if guarded else reply

    def _is_public(self, question: m.Question) -> bool:
        return (
            isinstance(question, m.Call)
            and not question.summed
            and all(question.topic in block.public_topics for block in self._blocks.values())
        )

    def _muster(self, roll: bytes) -> bytes | None:
        secrets, self._secrets = self._secrets, None  # a fresh key serves one muster
        if secrets is None:
            return None
        masker = Masker(self._name, self.infos, secrets, roll, self._guard.colluders)
        self._guard.check(masker.roll)
        if self._used:
            self._ask_blocks(self._opening)
        if not self._warned:
            self._warned = True
            text = "has no --peers, so it must trust the coordinator for the other parties' keys"
            warn("unguarded", f"Agent {self._name!r} {text}.", agent=self._name)
        self._mustered = _Mustered(masker, LocalPart(self.infos))
        return masker.roll_call()

    def _step(self, step: m.Step, reply: m.Reply) -> None:
        """An empty reply asks for a new muster."""
        if not (mustered := self._mustered):
            return
        masker = mustered.masker
        if not masker.confirmed:
            masker.confirm(step.password)
        order = unpack(step.order, m.Order)
        values, self._used = masker.hear(step, len(order.rows)), True
        if order.kind == "again":
            if mustered.last:
                sums, by_row = mustered.last
                wanted = sums[[0, *order.common["sums"]]]
                reply.masked = masker.hide(wanted, by_row, values[:, 0] != 0)
            return
        mustered.last, mustered.trouble = None, 0.0
        if order.kind == "sum":
            total = self._ask_blocks(m.Call(order.name, [order.common], summed=True)).values
            assert total is not None
            summands = Summands({"total": total})
        else:
            by_entry = {name: values[masker.place, i] for i, name in enumerate(order.rows)}
            summands = self._run(mustered, order, by_entry)
        if order.kind == "conclude":
            self._conclude(mustered, summands, reply)
        sums = np.concatenate([[1.0 + mustered.trouble], *map(np.ravel, summands.sums.values())])
        by_row = np.empty((masker.rows, len(summands.by_entry)))
        for column, own in enumerate(summands.by_entry.values()):
            by_row[:, column] = np.bincount(masker.place, own, masker.rows)
        mustered.last = sums, by_row
        sizes = {name: np.size(own) for name, own in summands.sums.items()}
        reply.form, reply.masked = m.Form(sizes, list(summands.by_entry)), masker.hide(sums, by_row)

    def _run(self, mustered: _Mustered, order: m.Order, by_entry: dict[str, Floats]) -> Summands:
        steps = mustered.local.run(order.name, order.common, by_entry)
        try:
            question = next(steps)
            while True:
                question = steps.send(self._consult(mustered, question))
        except StopIteration as end:
            summands: Summands = end.value
            return summands

    def _consult(self, mustered: _Mustered, question: m.Question) -> m.Reply:
        """After a failure the step goes on with NaN, so that its answer looks like any other."""
        if isinstance(question, m.Prox) and mustered.stale:
            question = replace(question, accuracy=0.0)
        if not mustered.trouble:
            try:
                answer = self._ask_blocks(question)
            except BlockFailure as failure:
                self._conceal(mustered, failure)
            else:
                mustered.stale &= not isinstance(question, m.Prox)
                self.settled = isinstance(question, m.Settle)
                return m.Reply(0, 0) if self.settled else answer
        unknown = np.full(mustered.masker.place.size, np.nan)
        return m.Reply(0, 0, values=unknown, rounding=unknown)

    def _conceal(self, mustered: _Mustered, failure: BlockFailure) -> None:
        """A failure is told by name only if the blocks fail on a fixed question too.

        Or a coordinator could put questions that overflow just when an entry is above a bound of
        its choice, and read that entry off the faults.
        """
        size = mustered.masker.place.size
        if self._disclosure.everything or not size:
            raise failure
        mustered.stale = True
        self._ask_blocks(m.Prox(np.zeros(size), np.ones(size)))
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
            handover = Handover(solutions, summands.private, self._seconds)
            reply.sealed = seal(self._guard.owner, handover)

    def _ask_blocks(self, question: m.Question) -> m.Reply:
        reply = super().answer(m.Request(0, 0, question))
        self._seconds += reply.seconds
        return reply
