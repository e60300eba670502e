"""One station's rows as its file gives them, and the rows that the file leaves out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coblock.apps.tables.series.intervals import regular_step
from coblock.extend import Floats, Ints

_MOST_ABSENT = 20  # rows, for each that is present


@dataclass(frozen=True)
class Sheet:
    """Columns are listed with their headings. Times are in seconds."""

    name: str
    lines: Ints  # 0 for a row that the file does not have
    time: Ints | None  # on the local clock
    utc: Ints | None
    measured: Floats
    numbers: list[tuple[str, Floats]]
    texts: list[tuple[str, list[str], Ints]]  # the labels, and each row's; −1 for none
    place: list[float] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def instants(self) -> Ints | None:
        return self.time if self.utc is None else self.utc

    def rows(self, chosen: Ints) -> "Sheet":
        return self._mapped(lambda column, _: column[chosen])

    def in_order(self) -> "Sheet":
        instants = self.instants
        return self if instants is None else self.rows(np.argsort(instants, kind="stable"))

    def with_gaps_at(self, instants: Ints) -> "Sheet":
        """With an empty row for each of these times. It must be in order, and stays so."""
        own = self.instants
        assert own is not None and self.time is not None
        places = np.searchsorted(own, instants)
        offsets = (self.time - own)[np.maximum(places - 1, 0)]
        return replace(
            self._mapped(lambda column, gap: np.insert(column, places, gap)),
            time=np.insert(self.time, places, instants + offsets),
            utc=None if self.utc is None else np.insert(own, places, instants),
        )

    def completed(self) -> "Sheet":
        """With a row for each step that a regular series skips."""
        instants = self.instants
        if instants is None or not (step := regular_step(instants)):
            return self
        apart = np.diff(instants)
        absent = np.maximum(np.rint(apart / step).astype(np.int64) - 1, 0)
        by_length = np.argsort(absent, kind="stable")
        too_long = by_length[np.cumsum(absent[by_length]) > _MOST_ABSENT * instants.size]
        notes = [
            f"{self.name} has no rows from {np.datetime64(int(instants[row]), 's')} to "
            f"{np.datetime64(int(instants[row + 1]), 's')}. That is too long to fill."
            for row in too_long[-1:]
        ]
        absent[too_long] = 0
        after = np.repeat(np.arange(absent.size), absent)
        counted = np.arange(after.size) - np.repeat(np.cumsum(absent) - absent, absent) + 1
        whole = self.with_gaps_at(instants[after] + counted * step)
        return replace(whole, notes=self.notes + notes)

    def _mapped(self, change: Callable[[Any, float], Any]) -> "Sheet":
        """`change` gets each column, and what stands for a gap in it."""
        return replace(
            self,
            lines=change(self.lines, 0),
            time=None if self.time is None else change(self.time, 0),
            utc=None if self.utc is None else change(self.utc, 0),
            measured=change(self.measured, np.nan),
            numbers=[(heading, change(values, np.nan)) for heading, values in self.numbers],
            texts=[(heading, labels, change(codes, -1)) for heading, labels, codes in self.texts],
        )


def pivot(rows: Sheet, series: Ints, target: int, others: dict[int, str]) -> Sheet:
    """The target's rows, with each other series averaged over their intervals as a column."""
    sheet = rows.rows(np.flatnonzero(series == target)).in_order()
    own, instants = sheet.instants, rows.instants
    assert own is not None and instants is not None
    step, start = regular_step(own) or 1, int(own[0])

    def slots(times: Ints) -> Ints:
        return (times - start + step // 4) // step

    if step > 1:  # the others may begin before the target, or outlast it
        beyond = np.unique(slots(instants[(instants < start) | (instants > own[-1])]))
        sheet = sheet.with_gaps_at(start + step * np.setdiff1d(beyond, slots(own))).completed()
    assert sheet.instants is not None
    known, row_slot = np.unique(slots(sheet.instants), return_inverse=True)
    at = np.searchsorted(known, slots(instants)).clip(max=known.size - 1)
    usable = (known[at] == slots(instants)) & ~np.isnan(rows.measured)
    numbers = []
    for code, label in others.items():
        if (chosen := usable & (series == code)).any():
            sums = np.bincount(at[chosen], rows.measured[chosen], known.size)
            counts = np.bincount(at[chosen], minlength=known.size)
            numbers.append((label, (sums / np.where(counts, counts, np.nan))[row_slot]))
    return replace(sheet, numbers=numbers)
