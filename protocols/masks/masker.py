"""One party's masks, from one muster to the next.

The rules:

1. The muster says who takes part and which rows each touches. A party checks its own line.
2. The roll call proves that every party passed that check on the same muster. Each puts a secret
   in its own slot and masks all slots; the coordinator can return the secret only if all masks
   cancel. Until it has, the party answers nothing.
3. `history` hashes all that the party has been told since. Masks are drawn from it, so a party
   that was ever told something else spoils every later total, and no mask is used twice.
"""

import hmac
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from coblock.protocols.arrays import Bools, Floats, Ints
from coblock.protocols.errors import Refusal
from coblock.protocols.masks.groups import HASH_BYTES, Tree, in_order, neighbours
from coblock.protocols.masks.pairs import KEY_BYTES, Secrets, stream
from coblock.protocols.masks.residues import LEAN, WIDE, format_of_sums
from coblock.protocols.wire import messages as m
from coblock.protocols.wire.codec import Malformed, unpack
from coblock.protocols.wire.rows import rows_of

SLOT_BYTES = 16
PUBLIC_BYTES = 2 * KEY_BYTES
# The first sum counts heads, and so shows that all masks have cancelled. A party adds one of these
# to its 1 if its solver met numerical trouble, or if its block failed in another way.
NUMERICAL, FAILED = 2.0**20, 2.0**32


def read_roll(data: bytes) -> m.Roll:
    try:
        roll = unpack(data, m.Roll)
    except Malformed as error:
        raise Refusal(f"the muster is malformed ({error})") from None
    rows, groups = sum(map(math.prod, roll.shapes)), roll.sizes.size
    if not (
        roll.group.ndim == roll.sizes.ndim == roll.members.ndim == 1
        and roll.parties == sorted(set(roll.parties))
        and len(roll.keys) == PUBLIC_BYTES * len(roll.parties)
        and len(set(roll.couplings)) == len(roll.couplings) == len(roll.shapes)
        and roll.group.size == rows
        and 0 < roll.revision <= m.REVISION
        and _within(roll.group, groups)
        and _within(roll.sizes, len(roll.parties) + 1)
        and roll.members.size == roll.sizes.sum()
        and _within(roll.members, len(roll.parties))
    ):
        raise Refusal("the muster is malformed")
    return roll


def row_name(roll: m.Roll, row: int) -> str:
    starts = np.cumsum([0, *map(math.prod, roll.shapes)])
    coupling = int(np.searchsorted(starts, row, side="right")) - 1
    return f"row {row - starts[coupling]} of coupling {roll.couplings[coupling]!r}"


class Masker:
    def __init__(
        self,
        name: str,
        blocks: Sequence[m.BlockInfo],
        secrets: Secrets,
        muster: bytes,
        colluders: int,
        run_id: str = "",
    ) -> None:
        self.roll = roll = read_roll(muster)
        self._own = roll.parties.index(name) if name in roll.parties else -1
        if self._own < 0 or self.public_of(self._own) != secrets.public:
            raise Refusal("the muster lacks its name or its fresh key")
        entry_rows = _entry_rows(blocks, roll)
        rows, self._parts = in_order(np.unique(entry_rows), roll.group)
        self.rows = rows.size
        by_size = np.argsort(rows)
        self.place: Ints = by_size[np.searchsorted(rows[by_size], entry_rows)]  # of each entry
        self._tree = Tree(roll.sizes.size, list(self._parts))

        shared_rows: dict[int, list[Ints]] = defaultdict(list)
        for part, members in zip(self._parts.values(), self._members(rows), strict=True):
            for other in neighbours(members, self._own, colluders):
                shared_rows[other].append(np.arange(part.start, part.stop))
        self._rows_with = {other: _index(parts) for other, parts in shared_rows.items()}
        self._sums_with = neighbours(range(len(roll.parties)), self._own, colluders)
        run = run_id.encode() if roll.revision > 1 else b""
        self._history = sha256(colluders.to_bytes(8, "little") + muster + run).digest()
        try:
            self._shared = {
                other: secrets.shared_with(self.public_of(other), self._history)
                for other in self._sums_with | self._rows_with.keys()
            }
        except ValueError:
            raise Refusal("the muster holds a key that is not valid") from None
        self._password = os.urandom(SLOT_BYTES)
        self.confirmed = False

    def public_of(self, party: int) -> bytes:
        return self.roll.keys[PUBLIC_BYTES * party : PUBLIC_BYTES * (party + 1)]

    def roll_call(self) -> bytes:
        slots = np.zeros((len(self.roll.parties), SLOT_BYTES), np.uint8)
        slots[self._own] = np.frombuffer(self._password, np.uint8)
        for other in self._sums_with:
            drawn = stream(self._shared[other], self._history, slots.size)
            slots ^= np.frombuffer(drawn, np.uint8).reshape(slots.shape)
        return slots.tobytes()

    def confirm(self, password: bytes) -> None:
        if not hmac.compare_digest(password, self._password):
            raise Refusal(
                "the roll call failed: a party is missing, or the parties' run files differ"
            )
        self.confirmed = True

    def note_opening(self, run_id: str) -> None:
        self._note(b"prepare" + (run_id.encode() if self.roll.revision > 1 else b""))

    def note_call(self, topic: str, to_all_blocks: bool) -> None:
        """A public call's payload is this party's own, so only its topic can be held to all."""
        if self.roll.revision > 1:
            self._note((b"call" if to_all_blocks else b"part") + topic.encode())

    def _note(self, told: bytes) -> None:
        self._history = sha256(self._history + told).digest()

    def hear(self, step: m.Step, vectors: int) -> Floats:
        """Take a step into the history. Returns its values: its own rows × the vectors."""
        proof_bytes = HASH_BYTES * len(self._tree.lacking) if vectors else 0
        if step.rows.size != self.rows * vectors or len(step.proof) != proof_bytes:
            raise Refusal("the request does not fit its rows")
        values, root = step.rows.reshape(self.rows, vectors), bytes(HASH_BYTES)
        if vectors:
            leaves = {group: values[part].tobytes() for group, part in self._parts.items()}
            root = self._tree.nodes(leaves, step.proof).get(1, root)
        self._note(b"step" + root + step.order)
        return values

    def hide(self, sums: Floats, by_row: Floats, again: Bools | None = None) -> bytes:
        """`by_row` is its rows × vectors. With `again`, only those rows go, and all goes WIDE."""
        of_sums = format_of_sums(sums.size) if again is None else WIDE
        of_rows, rows_with = (LEAN if again is None else WIDE), self._rows_with
        if again is not None:
            by_row, place = by_row[again], np.cumsum(again) - 1
            rows_with = {other: place[rows][again[rows]] for other, rows in rows_with.items()}
        sum_words = of_sums.encode(sums).ravel()
        row_words = np.empty((len(by_row), 0), np.int64)
        if by_row.size:
            row_words = of_rows.encode(by_row.ravel()).reshape(len(by_row), -1)
        for other, shared in self._shared.items():
            rows = rows_with.get(other, slice(0))
            own = row_words[rows]
            first = sum_words.size if other in self._sums_with else 0
            drawn = np.frombuffer(stream(shared, self._history, 4 * (first + own.size)), "<u4")
            apply = np.add if self._own < other else np.subtract
            if first:
                apply(sum_words, drawn[:first], out=sum_words)
            if own.size:
                apply(own, drawn[first:].reshape(own.shape), out=own)
                if not isinstance(rows, slice):
                    row_words[rows] = own
        hidden = of_sums.write(sum_words.reshape(-1, of_sums.width))
        if by_row.size:
            hidden += of_rows.write(row_words.reshape(-1, of_rows.width))
        return hidden

    def _members(self, rows: Ints) -> list[list[int]]:
        """The parties of each of its groups, once the muster is seen to be true of itself."""
        roll, ends = self.roll, np.cumsum(self.roll.sizes)
        listed = np.searchsorted(ends, np.flatnonzero(roll.members == self._own), side="right")
        if not np.array_equal(np.flatnonzero(np.isin(roll.group, listed)), np.sort(rows)):
            raise Refusal("the muster misstates its rows")
        groups = []
        for group, part in self._parts.items():
            members = roll.members[ends[group] - roll.sizes[group] : ends[group]]
            if members.size < 2:
                raise Refusal(f"it alone touches {row_name(roll, rows[part.start])}")
            if (np.diff(members) <= 0).any():
                raise Refusal("the muster is malformed")
            groups.append(members.tolist())
        return groups


def _entry_rows(blocks: Sequence[m.BlockInfo], roll: m.Roll) -> Ints:
    starts = np.cumsum([0, *map(math.prod, roll.shapes)])
    number = {name: index for index, name in enumerate(roll.couplings)}
    rows = [np.empty(0, np.int64)]
    for block in blocks:
        for touch in block.touches:
            if (index := number.get(touch.coupling)) is None:
                raise Refusal(f"the muster lacks coupling {touch.coupling!r}")
            rows.append(starts[index] + rows_of(block.name, touch, roll.shapes[index]))
    return np.concatenate(rows)


def _index(parts: list[Ints]) -> Ints | slice:
    rows = np.concatenate(parts)
    return slice(int(rows[0]), int(rows[-1]) + 1) if rows[-1] - rows[0] < rows.size else rows


def _within(numbers: Ints, end: int) -> bool:
    return bool(((numbers >= 0) & (numbers < end)).all())
