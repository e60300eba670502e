"""A holder's meters as rows of numbers, and the time axis that all holders must share."""

import math
from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct

from coblock import InputError
from coblock.apps.tables.series.intervals import DAY
from coblock.extend import Bools, Floats, Payload

READ_AS = "Read as "  # opens the note that says how a file was understood
_ROWS_AT_ONCE = 2048


class Axis(Struct, frozen=True):
    """What the columns stand for. Times are in seconds; a `step` of 0 means that none is known."""

    width: int
    step: int = 0
    start: int | None = None
    headings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Profiles:
    """A row a meter, with NaN for gaps: its readings if `raw`, or else its mean day."""

    meters: list[str]
    values: Floats
    axis: Axis
    raw: bool
    counts: dict[str, int]
    notes: list[str]
    # For the summary of whoever owns the file: `account`, `period` and `unit`. No export holds it.
    about: Payload = field(default_factory=dict)

    def usable(self) -> Bools:
        """A meter that only ever read zero has no shape, but it is a row like any other."""
        known = ~np.isnan(self.values)
        usable: Bools = np.any(known if self.raw else known & (self.values != 0), axis=1)
        return usable

    def rows(self, shared: Axis) -> Floats:
        """The usable meters on the shared axis, without gaps: a new array."""
        usable = np.flatnonzero(self.usable())
        rows = np.full((usable.size, shared.width), np.nan)
        first = ((self.axis.start or 0) - (shared.start or 0)) // (shared.step or 1)
        first *= shared.start is not None
        for start in range(0, usable.size, _ROWS_AT_ONCE):
            part = rows[start : start + _ROWS_AT_ONCE]
            values = self.values[usable[start : start + _ROWS_AT_ONCE]]
            if self.raw:
                part[:, first : first + self.axis.width] = values
                _fill(part, DAY // shared.step if shared.step else 0)
            else:
                _fill(values, 0, around=True)
                part[:] = values.reshape(len(values), shared.width, -1).sum(axis=2)
                part /= np.maximum(np.abs(part).sum(axis=1, keepdims=True), 1e-300)
        return rows


def mean_days(values: Floats, per_day: int) -> Floats:
    """Rows of whole days, each averaged into one day."""
    days = np.empty((len(values), per_day))
    for start in range(0, len(values), _ROWS_AT_ONCE):
        part = values[start : start + _ROWS_AT_ONCE]
        part = np.pad(part, [(0, 0), (0, -part.shape[1] % per_day)], constant_values=np.nan)
        part = part.reshape(len(part), -1, per_day)
        with np.errstate(invalid="ignore"):
            days[start : start + len(part)] = np.nansum(part, 1) / (~np.isnan(part)).sum(1)
    return days


def shared_axis(axes: dict[str, Axis], raw: bool) -> Axis:
    """The coarsest of the holders' days; or for raw rows, the period that covers theirs."""
    (name, first), widths = next(iter(axes.items())), [axis.width for axis in axes.values()]
    if not raw:
        width = math.gcd(*widths)
        if width < min(*widths, 12):
            raise InputError(f"The holders' days do not fit: they have {widths} readings.")
        return Axis(width, DAY // width)
    starts = [axis.start for axis in axes.values() if axis.start is not None]
    if len(starts) == len(axes) and all(axis.step == first.step for axis in axes.values()):
        ends = [start + width * first.step for start, width in zip(starts, widths, strict=True)]
        width = (max(ends) - min(starts)) // first.step
        if width > 2 * min(widths):
            raise InputError("The holders' periods differ too much to compare raw rows.")
        return Axis(width, first.step, min(starts))
    for other, axis in axes.items():
        if axis.width != first.width or (axis.step and first.step and axis.step != first.step):
            raise InputError(
                f"Raw rows must cover the same times, and {name!r} ({first.width} readings a "
                f"meter) and {other!r} ({axis.width}) do not. Daily shapes have no such need."
            )
        if axis.headings != first.headings and sorted(axis.headings) == sorted(first.headings):
            raise InputError(f"{name!r} and {other!r} have their columns in different orders.")
    return Axis(first.width, first.step)


def _fill(rows: Floats, per_day: int, around: bool = False) -> None:
    """In place: from the meter's other days at that time, or else from the readings beside."""
    positions = np.arange(rows.shape[1])
    for index in np.flatnonzero(np.isnan(rows).any(axis=1)):
        row = rows[index]
        if 0 < per_day < row.size:
            usual = mean_days(row[None], per_day)[0, positions % per_day]
            np.copyto(row, usual, where=np.isnan(row))
        gap = np.isnan(row)
        period = row.size if around else None
        row[gap] = np.interp(positions[gap], positions[~gap], row[~gap], period=period)
