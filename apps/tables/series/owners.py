"""Whose reading each row of a long file is, and the check that one time has one reading."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coblock import InputError
from coblock.apps.tables.account import alike_warnings
from coblock.apps.tables.names import words
from coblock.apps.tables.series.hints import column_flag, where_flag
from coblock.apps.tables.series.intervals import DAY, HOUR
from coblock.apps.tables.table import Table
from coblock.extend import Bools, Floats, Ints, listing

# Headings of columns that say what kind of reading a row is, and not whose.
_KINDS = frozenset(
    "channel register category direction type kind flow con gen suffix phase unit units uom "  # noqa: SIM905
    "quality status flag estimated qualifier tariff rate note notes duration statistic "
    "tarif zone tou".split()
)
_MOST_CONFLICTS = 1 / 3  # of the rows; fewer are taken for corrections, and averaged


class Rivals(InputError):
    """One owner has several readings at a time, which `column` tells apart."""

    def __init__(self, fault: str, advice: str = "", column: int = 0) -> None:
        super().__init__(f"{fault} {advice}." if advice else fault)
        self.fault, self.advice, self.column = fault, advice, column


@dataclass(frozen=True)
class Owners:
    """The meters or stations of a file."""

    columns: list[int]
    names: list[str]
    codes: Ints  # by row

    @staticmethod
    def read(table: Table, columns: Sequence[int], default: str | None) -> "Owners":
        """Named by the cells of `columns`, or `default` where there are none."""
        if len(columns) == 1:
            return Owners([*columns], *table.categories(columns[0], default))
        parts = [table.categories(column, "") for column in columns]
        codes = combined(np.zeros(len(table), np.int64), *(codes for _, codes in parts))
        _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
        names = [
            "-".join(filter(None, (labels[own[row]] for labels, own in parts))) or default or ""
            for row in np.sort(first)
        ]
        return Owners([*columns], names, first.argsort().argsort()[codes])

    def record(self, table: Table, role: str) -> None:
        """Enter their columns in the account, with a warning if two may be one."""
        table.take(self.columns, f"the {role}")
        table.ledger.warnings += alike_warnings(self.names, f"Among the {role}s of {table.path}")

    def describe(self, table: Table, role: str) -> str:
        named = " + ".join(map(table.heading, self.columns))
        return f"{role}s from {named}" if named else f"one {role}"


def combined(first: Ints, *others: Ints) -> Ints:
    """One number for each combination of values that occurs."""
    for other in others:
        if (int(np.ptp(first)) + 1) * (int(np.ptp(other)) + 1) >= 2**62:
            first, other = (np.unique(own, return_inverse=True)[1] for own in (first, other))
        first = (first - first.min()) * (np.ptp(other) + 1) + (other - other.min())
    return first


def is_kind(heading: str) -> bool:
    return not _KINDS.isdisjoint(words(heading))


def tell_apart(
    table: Table,
    owners: Owners,
    role: str,
    instants: Ints,
    values: Floats,
    spare: Sequence[int],
    names_owner: Callable[[Owners, int], bool],
    series: Ints | None = None,
) -> Owners:
    """Owners under which no time has two different readings, but for a few corrections.

    If a `spare` column tells the repeats apart, it joins the owners' names where `names_owner`
    agrees, and is otherwise the reason to refuse. `series` says what each row measures.
    """
    moments = instants if series is None else combined(instants, series)
    while True:
        keys = combined(owners.codes, moments)
        conflicting = _conflicting(keys, values)
        if not conflicting.any() or clocks_went_back(instants[conflicting]):
            return owners
        unused = [column for column in spare if column not in owners.columns]
        column = _separator(table, keys, conflicting, unused)
        if column is None and conflicting.mean() <= _MOST_CONFLICTS:
            return owners
        if column is None or not names_owner(owners, column):
            raise _refusal(table, owners, role, keys, conflicting, column)
        owners = Owners.read(table, [*owners.columns, column], "")


def _conflicting(keys: Ints, values: Floats) -> Bools:
    """The rows whose key also occurs with other values."""
    if np.diff(np.sort(keys)).all():
        return np.zeros(keys.size, bool)
    levels, group = np.unique(keys, return_inverse=True)
    weighted = np.nansum(values * np.sqrt(np.arange(values.shape[1]) + 1), axis=1)
    digest = np.where(np.isnan(values).all(axis=1), np.nan, weighted)
    low, high = np.full((2, levels.size), np.nan)
    np.fmin.at(low, group, digest)
    np.fmax.at(high, group, digest)
    differing: Bools = (low < high)[group]
    return differing


def clocks_went_back(times: Ints) -> bool:
    """Whether they lie in the small hours of one night a year."""
    days = np.unique(times // DAY)
    at_night = times.min() > 0 and (times % DAY > 0).any() and (times % DAY <= 4 * HOUR).all()
    return bool(at_night and (np.diff(days) > 300).all())


def _separator(table: Table, keys: Ints, conflicting: Bools, columns: list[int]) -> int | None:
    """The column of labels that tells the most repeats apart, with the fewest labels."""
    before, merits = np.unique(keys[conflicting]).size, {}
    for column in columns:
        labels, codes = table.categories(column, "")
        measured = table.is_numeric(column) and (np.nan_to_num(table.numbers(column, 0)) % 1).any()
        if measured or 2 * len(labels) > len(table):
            continue
        told = np.unique(combined(keys[conflicting], codes[conflicting])).size - before
        # A channel runs beside another. Any column may differ between two stray rows.
        repeated = np.bincount(codes[conflicting], minlength=len(labels))
        beside = (repeated > 1) & (2 * repeated >= np.bincount(codes))
        if beside.any() and 4 * told >= conflicting.sum() - before:
            merits[column] = told, -len(labels)
    return max(merits, key=merits.__getitem__, default=None)


def _refusal(
    table: Table, owners: Owners, role: str, keys: Ints, conflicting: Bools, column: int | None
) -> InputError:
    first, second = np.flatnonzero(keys == keys[conflicting.argmax()])[:2]
    whose = f"{role} {owners.names[owners.codes[first]]!r}" if owners.columns else f"one {role}"
    fault = f"{table.place(first, second)}: {whose} has several readings for the same time"
    if column is None:
        return InputError(
            f"{fault}, as {conflicting.mean():.0%} of the rows do, and no column tells them apart. "
            f"If a column was misjudged, name it: --column {role}=HEADING or --column time=HEADING."
        )
    labels, codes = table.categories(column, "")
    fault += f", which {table.heading(column)} tells apart ({listing(map(repr, labels))})."
    if len(labels) >= 24 and table.is_numeric(column) and owners.columns:
        return InputError(f"{fault} If it is the time, give {column_flag(table, 'time', column)}.")
    advice = f"Take one with {where_flag(table, column, labels[np.bincount(codes).argmax()])}"
    if not is_kind(table.names[column]):
        own = column_flag(table, role, *owners.columns, column)
        advice += f", or make each a {role} of its own with {own}"
    return Rivals(fault, advice, column)
