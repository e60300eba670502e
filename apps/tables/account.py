"""What became of every column and row of a table, and how a summary says so."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np
from msgspec import Struct

from coblock.apps.tables.names import look_alikes
from coblock.extend import Ints, counted, listing

Fate: TypeAlias = Literal["dropped", "merged"]

log = logging.getLogger("coblock.inputs")

_SMALL_SHARE = 0.5
_MOST_LAYOUTS, _MOST_HEADINGS, _MOST_REMARKS = 5, 12, 8  # in a summary; the JSON has all


class Column(Struct, frozen=True):
    """`use` is what it was taken as, or None. `why` may say why it was not used."""

    heading: str
    use: str | None
    why: str = ""


class Account(Struct, frozen=True):
    """One table as it was read. `rows` is `used` plus all that are `merged` and `dropped`."""

    source: str
    columns: list[Column]
    rows: int
    used: int
    merged: dict[str, int]  # by reason, like the next two
    dropped: dict[str, int]
    skipped: dict[str, int]  # lines that are no data, such as titles and totals
    missing: int  # rows that a regular series should have had
    notes: list[str]
    warnings: list[str]


class Ledger:
    """Where a reader keeps count. A row has one fate, the first that it is given."""

    def __init__(self, rows: int, skipped: dict[str, int]) -> None:
        self.uses: dict[int, str] = {}
        self.reasons: dict[int, str] = {}  # why a column is not used
        self.missing = 0
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._skipped = {what: count for what, count in skipped.items() if count}
        self._fates: dict[tuple[Fate, str], int] = {}
        self._by_row = np.zeros(rows, np.int16)  # 0 for a row that is used

    def mark(self, rows: Ints, fate: Fate, why: str) -> None:
        code = self._fates.setdefault((fate, why), len(self._fates) + 1)
        self._by_row[rows[self._by_row[rows] == 0]] = code

    def close(self, source: str, headings: Sequence[str], warnings: list[str]) -> Account:
        used, *counts = np.bincount(self._by_row, minlength=len(self._fates) + 1).tolist()
        found = [(*fate, count) for fate, count in zip(self._fates, counts, strict=True) if count]
        merged = {why: count for fate, why, count in found if fate == "merged"}
        dropped = {why: count for fate, why, count in found if fate == "dropped"}
        rows, warnings = self._by_row.size, self.warnings + warnings
        if (kept := used + sum(merged.values())) < _SMALL_SHARE * rows:
            warnings.append(f"The result rests on {kept:,} of the {rows:,} rows of {source}.")
        columns = [
            Column(heading, self.uses.get(i), "" if i in self.uses else self.reasons.get(i, ""))
            for i, heading in enumerate(headings)
        ]
        remarks = (list(dict.fromkeys(texts)) for texts in (self.notes, warnings))
        return Account(
            source, columns, rows, used, merged, dropped, self._skipped, self.missing, *remarks
        )


def alike_warnings(names: Iterable[str], where: str) -> list[str]:
    """A warning if some of `names` may be one name that was typed in two ways."""
    if not (groups := look_alikes(names)):
        return []
    pairs = listing((" and ".join(map(repr, group[:4])) for group in groups), 4)
    return [f"{where}: {pairs} differ only in case or punctuation, and are kept apart."]


def account_lines(accounts: Iterable[Account]) -> list[tuple[str, str]]:
    """Lines for a result's `summary_lines`. Tables with the same `accounts` of their columns share
    theirs, and a label that starts with "!" is a warning."""
    accounts, groups = list(accounts), dict[tuple[Column, ...], list[Account]]()
    for account in accounts:
        groups.setdefault(tuple(account.columns), []).append(account)
    lines = []
    for columns, group in list(groups.items())[:_MOST_LAYOUTS]:
        lines.append(("Table" + "s" * (len(group) > 1), listing((a.source for a in group), 3)))
        lines += [*_column_lines(columns), ("  Rows", _rows(group))]
    if others := sum(map(len, list(groups.values())[_MOST_LAYOUTS:])):
        lines.append(("Tables", f"{others} more: see `inputs` in --json"))
    for label, kind in (("Note", "notes"), ("!Warning", "warnings")):
        texts = list(dict.fromkeys(text for a in accounts for text in getattr(a, kind)))
        lines += [(label, text) for text in texts[:_MOST_REMARKS]]
        if len(texts) > _MOST_REMARKS:
            lines.append((label, f"{len(texts) - _MOST_REMARKS} more: see `inputs` in --json"))
    return lines


def log_accounts(accounts: Iterable[Account]) -> None:
    """Log the lines of these `accounts`, where there is no result to hold them, as in an export."""
    for label, text in account_lines(accounts):
        if label.startswith("!"):
            log.warning("%s", text)
        else:
            log.info("%s: %s", label, text)


def _column_lines(columns: Sequence[Column]) -> list[tuple[str, str]]:
    taken: dict[str, list[str]] = {}
    left: dict[str, list[str]] = {}
    for column in columns:
        groups, name = (taken, column.use) if column.use else (left, column.why)
        groups.setdefault(name, []).append(column.heading)
    uses = [f"{_headings(own)} as {use}" for use, own in taken.items()]
    unused = [_headings(own) + f" ({why})" * bool(why) for why, own in left.items()]
    lines = [("  Columns", "; ".join(uses) or "none used")]
    return lines + [("  Not used", "; ".join(unused))] * bool(unused)


def _headings(headings: list[str]) -> str:
    shown = [h if h.startswith("column ") or h[0] == "(" else repr(h[:60]) for h in headings]
    if len(shown) <= _MOST_HEADINGS:
        return ", ".join(shown)
    return f"{len(shown):,} columns from {shown[0]} to {shown[-1]}"


def _rows(group: list[Account]) -> str:
    def total(kind: str) -> Counter[str]:
        return sum((Counter(getattr(account, kind)) for account in group), Counter[str]())

    parts = [f"{sum(a.used for a in group):,} of {sum(a.rows for a in group):,} used"]
    for fate in ("merged", "dropped"):
        parts += [f"{count:,} {fate} ({why})" for why, count in total(fate).items()]
    if missing := sum(account.missing for account in group):
        parts.append(f"{missing:,} missing")
    skipped = [f"{counted(count, 'line')} {what}" for what, count in total("skipped").items()]
    return ", ".join(parts) + f"; skipped {', '.join(skipped)}" * bool(skipped)
