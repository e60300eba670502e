"""One station's rows as its file gives them, and the rows that the file leaves out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coblock.apps.tables.series.intervals import DAY, HOUR, commonest_step, regular_step
from coblock.apps.tables.series.owners import clocks_went_back
from coblock.extend import Bools, Floats, Ints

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
    merged: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # lines, into others

    @property
    def instants(self) -> Ints | None:
        return self.time if self.utc is None else self.utc

    def rows(self, chosen: Ints) -> "Sheet":
        return self._mapped(lambda column, _: column[chosen])

    def in_order(self) -> "Sheet":
        """Sorted by time, with the rows of one time made one: the mean of what they know."""
        if self.instants is None:
            return self
        sheet = self.rows(np.argsort(self.instants, kind="stable"))
        instants = np.sort(self.instants)
        repeat = np.append(False, np.diff(instants) == 0)
        if self.utc is None:
            repeat &= ~_twice_on_the_clock(instants, repeat, sheet.measured)
        if not repeat.any():
            return sheet
        starts = np.flatnonzero(~repeat)

        def mean(values: Floats) -> Floats:
            counts = np.add.reduceat(~np.isnan(values), starts, dtype=float)
            means: Floats = np.add.reduceat(np.nan_to_num(values), starts)
            return means / np.where(counts, counts, np.nan)

        return replace(
            sheet.rows(starts),
            measured=mean(sheet.measured),
            numbers=[(heading, mean(values)) for heading, values in sheet.numbers],
            texts=[(h, labels, np.maximum.reduceat(own, starts)) for h, labels, own in sheet.texts],
            merged=sheet.lines[repeat],
        )

    def spread_over(self, offsets: Ints, readings: Floats) -> "Sheet":
        """Each row made one for each of its `readings`, which follow its time by `offsets`."""
        sheet = self.rows(np.arange(self.lines.size).repeat(offsets.size))
        return replace(sheet._later(np.tile(offsets, self.lines.size)), measured=readings.ravel())

    def at_starts(self) -> "Sheet":
        """Of a sheet in order whose times are the ends of their intervals."""
        assert self.instants is not None
        steps = np.diff(self.instants)
        return self._later(-commonest_step(steps[steps > 0])) if steps.any() else self

    def _later(self, seconds: Ints | int) -> "Sheet":
        time, utc = (None if own is None else own + seconds for own in (self.time, self.utc))
        return replace(self, time=time, utc=utc)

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
        if instants is None or instants.size < 3:
            return self
        if not (step := regular_step(instants)):
            irregular = f"The times of {self.name} keep to no interval, so no row counts as absent."
            return replace(self, notes=[*self.notes, irregular])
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


def _twice_on_the_clock(times: Ints, repeat: Bools, measured: Floats) -> Bools:
    """The repeats that are the second of the two hours of a night on which the clocks go back."""
    differing = repeat & (measured != np.roll(measured, 1)) & ~np.isnan(measured)
    differing &= times % DAY <= 4 * HOUR
    autumn = differing.any() and clocks_went_back(times[differing])
    # Overlapping downloads repeat the hours around it too.
    alone = ~np.isin(times // DAY, times[repeat & (times % DAY > 4 * HOUR)] // DAY)
    twice: Bools = differing & alone & autumn
    return twice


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
