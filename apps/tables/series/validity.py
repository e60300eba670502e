"""Columns that say whether a reading is valid, and the readings that they rule out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coblock.apps.tables.names import bare_key, key, words
from coblock.apps.tables.numbers import as_numbers
from coblock.apps.tables.series.day_rows import paired_flags
from coblock.apps.tables.series.hints import Hints, among, no_such_row, where_flag
from coblock.apps.tables.table import Table
from coblock.apps.tables.unused import MOST_FLAG_LABELS, is_flag
from coblock.extend import Bools, Floats, counted, listing

_INVALID = frozenset(
    "invalid invalide invalido inválido ungültig ongeldig notvalid novalido noválido bad error "  # noqa: SIM905
    "fault faulty rejected failed void missing".split()
)
_DENIALS = {"n", "no", "false", "f", "nein", "non"}
_TELLING = {"valid", "invalid", "actual", "estimated", "real", "estimada", "estimado", "measured"}


@dataclass
class _Group:
    """Columns that use the same labels: one, or one beside each of several readings."""

    columns: list[int]
    valid: list[str] | None  # as the user gave them
    yes_or_no: bool

    def accepts(self, labels: list[str], trust_all: bool) -> Bools:
        if self.valid is not None:
            return among(labels, self.valid)
        return np.array([trust_all or not self._is_invalid(label) for label in labels], bool)

    def _is_invalid(self, label: str) -> bool:
        denial = key(label) in _DENIALS or as_numbers(label).get(".", 1) <= 0
        return key(label) in _INVALID or (self.yes_or_no and denial)


class Validity:
    """A flag is about the column that its heading names; or else, if there are several alike,
    about the one on its left; or else about its whole row."""

    def __init__(self, table: Table, hints: Hints, free: Sequence[int]) -> None:
        self._table, self._trust_all = table, hints.trust_all
        stated, paired = hints.values_by_column(table, hints.valid), paired_flags(table, free)
        alike: dict[str, list[int]] = {}
        for column in sorted({*stated, *(c for c in free if self._holds_flags(c))} - {*paired}):
            alike.setdefault(key(table.names[column]) or str(column), []).append(column)
        self._groups = []
        self._judged: dict[int, Any] = {}  # by flag, the rows in which it had a reading to judge
        self._left: dict[int, Any] = {}  # and those that still have one
        for columns in filter(None, [paired, *alike.values()]):
            valid = [value for column in columns for value in stated.get(column, [])]
            labels = list(dict.fromkeys(t for c in columns for t in table.categories(c, "")[0]))
            if valid and not among(labels, valid).any():
                raise no_such_row(table, columns[0], valid, labels)
            heading = key(table.names[columns[0]])
            asks = "valid" in heading and "invalid" not in heading
            yes_or_no = asks or (columns is paired and "v" in map(key, labels))
            self._groups.append(_Group(columns, valid or None, yes_or_no))
        self.columns = [column for group in self._groups for column in group.columns]
        self._subjects = {
            column: self._subject(column, len(group.columns) > 1, column in stated)
            for group in self._groups
            for column in group.columns
        }

    def blank(self, columns: Sequence[int], values: Floats) -> Bools:
        """Make gaps, in place, of the invalid `values`, which have these columns. Returns where."""
        blanked = np.zeros(values.shape, bool)
        for group in self._groups:
            for flag in group.columns:
                if own := [i for i, c in enumerate(columns) if self._subjects[flag] in (None, c)]:
                    labels, codes = self._table.categories(flag, "")
                    present = ~np.isnan(values[:, own])
                    blanked[:, own] |= (
                        present & ~group.accepts(labels, self._trust_all)[codes, None]
                    )
                    self._judged[flag] = self._judged.get(flag, False) | present.any(axis=1)
        values[blanked] = np.nan
        for flag, subject in self._subjects.items():  # what another flag ruled out is not kept
            if subject is None:
                self._left[flag] = self._left.get(flag, False) | ~np.isnan(values).all(axis=1)
        return blanked

    def _tally(self, group: _Group) -> tuple[Counter[str], Counter[str]]:
        """By label, the readings that were kept and those that were ruled out."""
        kept, ruled_out = Counter[str](), Counter[str]()
        for flag in filter(self._judged.__contains__, group.columns):
            labels, codes = self._table.categories(flag, "")
            accepted = group.accepts(labels, self._trust_all)
            rows = self._judged[flag] & (~accepted[codes] | self._left.get(flag, True))
            counts = np.bincount(codes[rows], minlength=len(labels)).tolist()
            for label, count, good in zip(labels, counts, accepted, strict=True):
                (kept if good else ruled_out)[label] += count
        return +kept, +ruled_out

    def record(self) -> None:
        """Enter in the account what the flags did, or what they may have been meant to do."""
        table = self._table
        for group in self._groups:
            (kept, ruled_out), first = self._tally(group), group.columns[0]
            where = f"In {table.path}, " + table.heading(first)
            where += " and the columns like it" * (len(group.columns) > 1)
            if ruled_out or group.valid is not None:
                table.take(group.columns, "validity")
            else:
                table.leave(group.columns, "a flag that ruled nothing out")
            if ruled_out:
                undo = " To keep them, give --valid all." * (group.valid is None)
                table.ledger.notes.append(
                    f"{where} made gaps of {counted(ruled_out.total(), 'reading')}, marked "
                    f"{listing(map(repr, ruled_out))}.{undo}"
                )
            if len(kept) > 1 and group.valid is None and not self._trust_all:
                held = listing(f"{label!r} ({count:,})" for label, count in kept.most_common())
                advice = where_flag(table, first, kept.most_common(1)[0][0], flag="--valid")
                table.ledger.warnings.append(
                    f"{where} may say which readings are valid, and all of these are used: {held}. "
                    f"To use only some, name each, as in {advice}."
                )

    def _holds_flags(self, column: int) -> bool:
        table = self._table
        if not table.has_header or not is_flag(table.names[column]):
            texts = set(map(key, table.sample(column))) if len(table.names) < 100 else set()
            return bool(texts & _TELLING)
        if table.is_numeric(column):
            numbers = np.unique(table.numbers(column, 0))
            return (
                numbers.size <= MOST_FLAG_LABELS
                and not (numbers % 1).any()
                and not table.is_empty(column)
            )
        return True

    def _subject(self, flag: int, beside: bool, stated: bool) -> int | None:
        names = self._table.names
        others = [c for c in range(len(names)) if c not in self.columns and names[c]]
        if beside:
            return max((column for column in others if column < flag), default=None)
        if stated:
            return None
        about = "".join(word for word in words(names[flag]) if not is_flag(word))
        named = (c for c in others if about in (key(names[c]), bare_key(names[c])))
        return next(named, None)


def drop_invalid(table: Table, invalid: Bools, values: Floats) -> None:
    """Count as dropped the rows that their flags have left without any of these `values`."""
    table.drop(
        np.flatnonzero(invalid.any(axis=1) & np.isnan(values).all(axis=1)), "flagged invalid"
    )
