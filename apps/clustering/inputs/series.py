"""From readings with timestamps to profiles: the interval, gaps, repeats and clock changes."""

from dataclasses import dataclass, replace

import numpy as np

from coblock import InputError
from coblock.apps.clustering.profiles import Axis, Profiles
from coblock.apps.tables.series.intervals import DAY, HOUR, commonest_step
from coblock.extend import Floats, Ints

_MOST_GAPS_A_READING = 20


@dataclass(frozen=True)
class Series:
    """One entry a reading. Times are seconds on the wall clock, which is what habits follow."""

    meters: list[str]
    meter: Ints
    time: Ints
    value: Floats
    ends: bool = False  # each time is known to be the end of its interval


def to_profiles(series: Series, raw: bool, path: str, notes: list[str]) -> Profiles:
    step, count = _interval(series, path), len(series.meters)
    if not raw and (uses := _from_registers(series)):
        series = uses
        notes = [*notes, f"The readings in {path} only ever rise, so their increases are used."]
    # A reading may be stamped a little early or late.
    slot = (series.time + step // 4) // step - series.ends
    start = int(slot.min())
    width = int(slot.max()) - start + 1
    changes, skipped, doubled = _clock_changes(slot, step)

    known = ~np.isnan(series.value)
    cells, which = np.unique((series.meter * width + slot - start)[known], return_inverse=True)
    copies = np.bincount(which)
    value = np.bincount(which, series.value[known]) / copies
    meter, slot = cells // width, cells % width + start
    counts = {
        "readings": int(known.sum()),
        "gaps": count * (width - skipped.size) - cells.size,
        "negative_readings": int((series.value < 0).sum()),
        "repeated_readings": int((copies - 1 - ((copies > 1) & np.isin(slot, doubled))).sum()),
        "clock_changes": changes,
    }
    if raw:
        if count * width > _MOST_GAPS_A_READING * series.value.size:
            first, last = (np.datetime64(step * end, "s") for end in (start, start + width - 1))
            raise InputError(
                f"{path}: from {first} to {last}, raw rows would be nearly all gaps. "
                "Look for a stray date, or cluster daily shapes."
            )
        values = np.full(count * width, np.nan)
        values[cells] = value
        axis = Axis(width, step, start * step)
    else:
        if DAY % step or step == DAY:
            raise InputError(
                f"{path}: readings every {step / 60:g} minutes give no daily shape. Use --raw."
            )
        axis = Axis(DAY // step, step)
        cells, size = meter * axis.width + slot % axis.width, count * axis.width
        with np.errstate(invalid="ignore"):
            values = np.bincount(cells, value, size) / np.bincount(cells, minlength=size)
    return Profiles(series.meters, values.reshape(count, -1), axis, raw, counts, notes)


def _interval(series: Series, path: str) -> int:
    """The commonest time between two readings of one meter, to the minute if it is about one."""
    span = int(np.ptp(series.time)) + 1
    keys = np.sort(series.meter * 2 * span + series.time - series.time.min())
    steps = np.diff(keys)
    steps = steps[(steps > 0) & (steps < span)]
    if not steps.size:
        raise InputError(f"{path}: no meter has readings at two different times.")
    return commonest_step(steps)


def _from_registers(series: Series) -> Series | None:
    """The use in each interval, if the readings are running totals, which have no daily shape."""
    top = slice(0, 1000)  # settles nearly every file without sorting it
    if _falls(_steps(Series([], series.meter[top], series.time[top], series.value[top]))[2]) > 0.1:
        return None
    order, seconds, rises = _steps(series)
    risen = rises[~np.isnan(rises)]
    if not risen.size or _falls(rises) > 0.005 or (risen > 0).mean() < 0.5:
        return None
    # One day may simply be a ramp, but then it starts low.
    if np.ptp(series.time) <= DAY and np.nanmedian(series.value) < 100 * np.median(risen):
        return None
    step = commonest_step(seconds[~np.isnan(rises)])
    uses = np.full(order.size, np.nan)
    uses[order[1:]] = np.where((np.abs(seconds - step) < step / 4) & (rises >= 0), rises, np.nan)
    return replace(series, value=uses, ends=True)


def _steps(series: Series) -> tuple[Ints, Ints, Floats]:
    """The readings' order, and the time and rise from each to the next; NaN between meters."""
    order = np.lexsort((series.time, series.meter))
    seconds, rises = np.diff(series.time[order]), np.diff(series.value[order])
    rises[(np.diff(series.meter[order]) != 0) | (seconds == 0)] = np.nan
    return order, seconds, rises


def _falls(rises: Floats) -> float:
    return float((rises < 0).sum() / max((~np.isnan(rises)).sum(), 1))


def _clock_changes(slot: Ints, step: int) -> tuple[int, Ints, Ints]:
    """A night's hour that all meters skip or that most repeat: how many, and those slots."""
    slots, readings = np.unique(slot, return_counts=True)
    length = HOUR // step if HOUR % step == 0 else 0
    doubled = slots[readings >= 1.6 * np.median(readings)]
    runs = np.split(doubled, np.flatnonzero(np.diff(doubled) > 1) + 1)
    holes = [
        slots[at] + 1 + np.arange(length) for at in np.flatnonzero(np.diff(slots) == length + 1)
    ]

    def at_night(candidates: list[Ints]) -> list[Ints]:
        hours = [run for run in candidates if length and run.size == length]
        return [run for run in hours if run[0] * step % DAY <= 3 * HOUR + step]

    skipped, repeated, none = at_night(holes), at_night(runs), np.zeros(0, np.int64)
    changes = len(skipped) + len(repeated)
    return changes, np.concatenate([none, *skipped]), np.concatenate([none, *repeated])
