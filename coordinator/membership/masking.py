"""The coordinator's side of a masked run: it musters the parties, and adds up what they send."""

import contextlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import TypeAlias

import numpy as np
from msgspec.structs import replace

from coblock.coordinator.membership.blame import failure_of
from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.status import Halt, Numerical, Restarted, Status
from coblock.coordinator.totals import Totals
from coblock.protocols.arrays import Bools, Floats, Ints
from coblock.protocols.errors import InputError, listing
from coblock.protocols.events import warn
from coblock.protocols.masks.groups import Tree, group_rows, in_order, pieces
from coblock.protocols.masks.masker import FAILED, NUMERICAL, PUBLIC_BYTES, SLOT_BYTES, row_name
from coblock.protocols.masks.residues import LEAN, WIDE, format_of_sums
from coblock.protocols.masks.sealing import Handover, unseal
from coblock.protocols.wire import messages as m
from coblock.protocols.wire.codec import Malformed, pack

Ask: TypeAlias = Callable[
    [Mapping[str, tuple[m.Question, Ints | None]]], Awaitable[dict[str, m.Reply]]
]

_MOST_SPOILED = 5  # totals in a row whose masks did not cancel


class _Lost(Exception):
    """A party has no masks, or other masks than its peers."""


@dataclass(frozen=True)
class _PartyRows:
    rows: Ints
    parts: dict[int, slice]  # of each of its groups
    tree: Tree


class Incidence:
    """Which party touches which rows, in the form that masks need."""

    def __init__(self, layout: Layout, entries: Mapping[str, slice]) -> None:
        self.parties, self.rows = sorted(entries), layout.rows
        touched = [np.unique(layout.row[entries[name]]) for name in self.parties]
        group, members = group_rows(touched, layout.rows)
        self.row_groups = group
        self._roll = roll = m.Roll(
            self.parties,
            b"",
            list(layout.spans),
            [span.shape for span in layout.spans.values()],
            group,
            np.array([own.size for own in members], np.int64),
            np.concatenate([np.empty(0, np.int64), *members]),
        )
        for row in np.flatnonzero(roll.sizes[group] == 1)[:1]:
            raise InputError(
                f"Only agent {self.parties[members[group[row]][0]]!r} touches "
                f"{row_name(roll, row)}, so a masked run cannot hide its entry. Make that row a "
                "constraint of its block, or host the blocks that share it in different agents."
            )
        self.digest = sha256(pack(roll)).digest()
        self._order, self._parts = in_order(np.arange(layout.rows), group)
        self._tree = Tree(len(members), range(len(members)))
        self.by_party: dict[str, _PartyRows] = {}
        for name, rows in zip(self.parties, touched, strict=True):
            ordered, parts = in_order(rows, group)
            self.by_party[name] = _PartyRows(ordered, parts, Tree(len(members), list(parts)))

    def muster(self, keys: Sequence[bytes], revision: int = m.REVISION) -> m.Muster:
        return m.Muster(pack(replace(self._roll, keys=b"".join(keys), revision=revision)))

    def steps(self, order: m.Order, vectors: Sequence[Floats]) -> dict[str, m.Step]:
        """For each party its own rows of the vectors, and the proof that they are everyone's."""
        packed = pack(order)
        if not vectors:
            return {name: m.Step(packed, np.empty(0)) for name in self.parties}
        values = np.column_stack(vectors).astype(float, copy=False)
        ordered = values[self._order]
        nodes = self._tree.nodes({g: ordered[part].tobytes() for g, part in self._parts.items()})
        return {
            name: m.Step(
                packed, values[own.rows].ravel(), b"".join(map(nodes.__getitem__, own.tree.lacking))
            )
            for name, own in self.by_party.items()
        }

    def root_of(self, party: str, step: m.Step) -> bytes:
        """What that party takes into its history for the vectors. It is the same at every party."""
        own = self.by_party[party]
        if not step.proof and not step.rows.size:
            return b""
        values = step.rows.reshape(own.rows.size, -1) if own.rows.size else step.rows
        leaves = {group: values[part].tobytes() for group, part in own.parts.items()}
        return own.tree.nodes(leaves, step.proof).get(1, b"")


class Masking:
    """It lasts as long as the agents' local parts do: from one solve of a session to the next."""

    def __init__(self, ask: Ask, owner: bytes | None = None, mustered: bytes = b"") -> None:
        self._ask, self._owner = ask, owner
        self.incidence: Incidence
        self.mustered = mustered  # the digest of the incidence that the parties hold masks for
        self._passwords: dict[str, bytes] = {}  # until they have been handed back
        self._restarted = False  # the parties have lost what they held in this solve
        self._spoiled = 0
        self._sealed: dict[str, bytes] = {}
        self._older: set[str] = set()

    def use(self, incidence: Incidence) -> None:
        self.incidence = incidence

    def reset(self) -> None:
        """Muster anew before the next total. Nothing that the parties hold is needed."""
        self.mustered = b""

    def between_solves(self) -> None:
        """Leave `mustered` as the only thing that the next solve's orders depend on."""
        self._spoiled = 0
        if self._passwords:
            self.reset()

    async def begin(self) -> None:
        """Muster before anything else is asked, so that all of it is hashed."""
        while self.mustered != self.incidence.digest:
            with contextlib.suppress(_Lost):
                await self._muster()
        self._restarted = False

    async def totals(self, order: m.Order, vectors: Sequence[Floats]) -> Totals:
        """Raises `Restarted` in place of the first step that follows the loss of a local part."""
        while True:
            try:
                if self.mustered != self.incidence.digest:
                    await self._muster()
                if self._restarted and order.kind != "sum":
                    self._restarted = False
                    raise Restarted("A party restarted, so all start afresh from the prices.")
                return await self._add_up(order, vectors)
            except _Lost:
                self.mustered, self._restarted = b"", True

    def handovers(self, run_id: str) -> dict[str, Handover]:
        """What the agents sealed with the last step, if this user launched them."""
        key, sealed = self._owner, self._sealed.items()
        try:
            return {name: unseal(key, data, name, run_id) for name, data in sealed} if key else {}
        except Malformed as error:
            raise Halt(Status.AGENT_FAILED, f"A solution could not be read: {error}.") from None

    async def _muster(self) -> None:
        self.mustered, parties = b"", self.incidence.parties
        replies = await self._put(dict.fromkeys(parties, m.Enrol()))
        keys = [_sized(name, replies[name], PUBLIC_BYTES) for name in parties]
        older = [name for name in parties if replies[name].revision < m.REVISION]
        if set(older) - self._older:
            self._older.update(older)
            text = f"Agent {listing(map(repr, older))} has a coblock before 0.3.0, so the masks"
            warn("older", f"{text} bind less, and the run cannot be audited.", agents=older)
        muster = self.incidence.muster(keys, 1 if older else m.REVISION)
        replies = await self._put(dict.fromkeys(parties, muster))
        slots = np.zeros(SLOT_BYTES * len(parties), np.uint8)
        for name, reply in replies.items():
            slots ^= np.frombuffer(_sized(name, reply, slots.size), np.uint8)
        self._passwords = dict(zip(parties, pieces(slots.tobytes(), SLOT_BYTES), strict=True))
        self.mustered = self.incidence.digest

    async def _put(self, questions: Mapping[str, m.Question]) -> dict[str, m.Reply]:
        replies = await self._ask({name: (question, None) for name, question in questions.items()})
        if any(reply.masked is None for reply in replies.values()):
            raise _Lost
        return replies

    async def _step(self, order: m.Order, vectors: Sequence[Floats]) -> dict[str, m.Reply]:
        steps = self.incidence.steps(order, vectors)
        for name, password in self._passwords.items():
            steps[name].password = password
        replies = await self._put(steps)
        self._passwords = {}
        return replies

    async def _add_up(self, order: m.Order, vectors: Sequence[Floats]) -> Totals:
        replies = await self._step(order, vectors)
        self._sealed = {name: reply.sealed for name, reply in replies.items() if reply.sealed}
        form = _common_form(replies)
        count = 1 + sum(form.sums.values())
        sums, by_row = self._decode(replies, count, len(form.rows))
        lost_rows = np.isnan(by_row.sum(axis=1))
        lost_sums = np.flatnonzero(np.isnan(sums) & (format_of_sums(count) is LEAN))
        if lost_sums.size or lost_rows.any():
            again = m.Order("again", "", {"sums": lost_sums}, ["wanted"])
            replies = await self._step(again, [lost_rows.astype(float)])
            found = self._decode(replies, 1 + lost_sums.size, len(form.rows), lost_rows)
            sums[lost_sums], by_row[lost_rows] = found[0][1:], found[1]
        named, start = {}, 1
        for name, size in form.sums.items():
            named[name], start = sums[start : start + size], start + size
        return Totals(named, dict(zip(form.rows, by_row.T.copy(), strict=True)))

    def _decode(
        self, replies: Mapping[str, m.Reply], count: int, vectors: int, again: Bools | None = None
    ) -> tuple[Floats, Floats]:
        """The totals of the sums, and those of the rows (only of `again`, if that is given)."""
        of_sums, of_rows = (format_of_sums(count), LEAN) if again is None else (WIDE, WIDE)
        rows = {name: own.rows for name, own in self.incidence.by_party.items()}
        length = self.incidence.rows
        if again is not None:
            place, length = np.cumsum(again) - 1, int(again.sum())
            rows = {name: place[own[again[own]]] for name, own in rows.items()}
        cut, width = 4 * count * of_sums.width, vectors * of_rows.width
        data = {
            name: memoryview(_sized(name, reply, cut + 4 * rows[name].size * width))
            for name, reply in replies.items()
        }
        sum_words = np.zeros((count, of_sums.width), np.int64)
        row_words = np.zeros((length, width), np.int64)
        for name, hidden in data.items():
            sum_words += of_sums.read(hidden[:cut])
            if len(hidden) > cut:
                row_words[rows[name]] += of_rows.read(hidden[cut:]).reshape(-1, width)
        sums = of_sums.decode(sum_words)
        if sums[0] % NUMERICAL != len(replies):
            self._spoiled += 1
            if self._spoiled % _MOST_SPOILED:
                raise _Lost
            raise Halt(Status.AGENT_FAILED, "The parties' masks do not cancel, time after time.")
        self._spoiled = 0
        if sums[0] > NUMERICAL:
            raise (Halt if sums[0] > FAILED else Numerical)(
                Status.AGENT_FAILED,
                "A party's block could not answer. A masked run does not show whose, but that "
                "agent's own output gives the cause.",
            )
        if not row_words.size:
            return sums, np.empty((length, vectors))
        return sums, of_rows.decode(row_words.reshape(-1, of_rows.width)).reshape(length, vectors)


def _common_form(replies: Mapping[str, m.Reply]) -> m.Form:
    first = min(replies)
    form = replies[first].form or m.Form({}, [])
    for name, reply in replies.items():
        if reply.form != form or list(reply.form.sums) != list(form.sums):
            raise Halt(
                Status.AGENT_FAILED, f"Agents {first!r} and {name!r} sent sums of different shapes."
            )
    return form


def _sized(name: str, reply: m.Reply, size: int) -> bytes:
    if reply.masked is None or len(reply.masked) != size:
        raise failure_of(name, "answered with the wrong shape")
    return reply.masked
