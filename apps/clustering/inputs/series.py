"""From readings with times to profiles: the interval, gaps, repeats, sums and clock changes."""

from dataclasses import dataclass

import numpy as np

from coblock import InputError
from coblock.apps.clustering.inputs import registers
from coblock.apps.clustering.profiles import Axis, Profiles
from coblock.apps.tables import Table
from coblock.apps.tables.series.hints import Hints
from coblock.apps.tables.series.intervals import DAY, HOUR, commonest_step, end_whole_days
from coblock.extend import Bools, Floats, Ints, counted, listing

_MOST_GAPS_A_READING = 20


@dataclass(frozen=True)
class Series:
    """One entry a reading, row by row of the table, each row having as many.

    Times are seconds on the wall clock, which is what habits follow.
    """

    meters: list[str]
    meter: Ints
    time: Ints
    value: Floats
    ends: bool | None = None  # whether each time is the end of its interval, if that is known
    evidence: str = ""  # that it is
    channel: Ints | None = None  # if a meter has several, which are to be added up


@dataclass(frozen=True)
class _Slots:
    """One value for each owner and interval that has any, sorted by both."""

    owner: Ints
    slot: Ints
    value: Floats


def to_profiles(series: Series, raw: bool, table: Table, hints: Hints) -> Profiles:
    known, count = ~np.isnan(series.value), len(series.meters)
    step = _interval(series, known, table.path, raw)
    # A reading may be stamped a little early or late.
    slot = (series.time + step // 4) // step
    changes, skipped, doubled = _clock_changes(slot, step)
    channels = 1 if series.channel is None else int(series.channel.max()) + 1
    owner = series.meter if series.channel is None else series.meter * channels + series.channel
    slots, repeats = _averaged(owner, slot, series.value, known)
    # Empty cells between the readings' beats do not lengthen the period.
    covered = slot[known | (np.abs(series.time - slot * step) < step / 8)]
    start, width = int(covered.min()), int(np.ptp(covered)) + 1
    _count_rows(table, series, slot, known, repeats, skipped.size)

    if is_register(slots.owner, slots.value, width * step > DAY + step, raw, table, hints):
        slots, width = _uses(slots, table), width - 1
        shift = int(hints.times == "start")  # it was then read when that interval was over
    else:
        shift = -_are_ends(series, step, table)
    if not slots.value.size:
        raise InputError(f"{table.path}: no register was read in two intervals running.")
    slots = _added(slots, channels) if channels > 1 else slots
    meter, start, filled = slots.owner, start + shift, slots.slot + shift
    counts = {
        "readings": int(known.sum()),
        "gaps": max(count * (width - skipped.size) - meter.size, 0),
        "negative_readings": int((slots.value < 0).sum()),
        "repeated_readings": int((repeats & ~np.isin(slot, doubled)).sum()),
        "clock_changes": changes,
    }
    period = [step * start, step * (start + width)]
    if raw:
        if count * width > _MOST_GAPS_A_READING * series.value.size:
            first, last = (np.datetime64(end, "s") for end in period)
            raise InputError(
                f"{table.path}: from {first} to {last}, raw rows would be nearly all gaps. "
                "Look for a stray date, or cluster daily shapes."
            )
        values = np.full(count * width, np.nan)
        values[meter * width + filled - start] = slots.value
        axis = Axis(width, step, start * step)
    else:
        axis = Axis(DAY // step, step)
        cells, size = meter * axis.width + filled % axis.width, count * axis.width
        with np.errstate(invalid="ignore"):
            values = np.bincount(cells, slots.value, size) / np.bincount(cells, minlength=size)
    about = {"period": period}
    return Profiles(series.meters, values.reshape(count, -1), axis, raw, counts, [], about)


def is_register(
    owner: Ints, values: Floats, several_days: bool, raw: bool, table: Table, hints: Hints
) -> bool:
    """As the user said, or as the readings behave. Raw rows stay as they are unless told."""
    if hints.readings == "interval":
        return False
    seem = registers.are_registers(owner, values, several_days)
    taken = hints.readings == "register" or (seem and not raw)
    if taken and not hints.readings:
        table.ledger.notes.append(
            f"The readings in {table.path} only ever rise, so their increases are used. If each "
            "is the use of one interval, give --readings interval."
        )
    if (odd := registers.unlike(owner, values, taken).size) or (seem and not taken):
        some = counted(odd or np.unique(owner).size, "series", "")
        table.ledger.warnings.append(
            f"In {table.path}, the readings of {some} often fall, which a register's do not."
            if taken
            else f"In {table.path}, the readings of {some} nearly always rise, and are used as "
            "they are. If they are running totals, give --readings register."
        )
    return taken


def no_daily_shape(path: str, step: int) -> InputError:
    apart = f"{step / DAY:.3g} days" if step > DAY else "day"
    return InputError(
        f"{path}: a reading every {apart} gives no daily shape. Use --raw to cluster the series "
        "as they are; or if a row's columns are the parts of its day, give --per-day."
    )


def _interval(series: Series, known: Bools, path: str, raw: bool) -> int:
    """The commonest time between two readings of one meter. An empty cell is no reading."""
    if not known.any():
        raise InputError(f"{path} has no readings: all are gaps, or are flagged as invalid.")
    span = int(np.ptp(series.time)) + 1
    keys = np.sort((series.meter * 2 * span + series.time - series.time.min())[known])
    steps = np.diff(keys)
    steps = steps[(steps > 0) & (steps < span)]
    if not steps.size:
        raise InputError(f"{path}: no meter has readings at two different times.")
    step = commonest_step(steps)
    if raw:
        return step
    if step > DAY // 2:
        raise no_daily_shape(path, step)
    # A logger that keeps its own beat is put on the next one that fits a day.
    fitting = (n for n in range(step, DAY) if DAY % n == 0 and (n == step or n % 60 == 0))
    return next(fitting)


def _averaged(owner: Ints, slot: Ints, value: Floats, known: Bools) -> tuple[_Slots, Bools]:
    """And which entries repeat an earlier one's owner and slot."""
    start, width = int(slot.min()), int(np.ptp(slot)) + 1
    keys = (owner * width + slot - start)[known]
    cells, first, which = np.unique(keys, return_index=True, return_inverse=True)
    means = np.bincount(which, value[known]) / np.bincount(which)
    repeats = known.copy()
    repeats[np.flatnonzero(known)[first]] = False
    return _Slots(cells // width, cells % width + start, means), repeats


def _count_rows(
    table: Table, series: Series, slot: Ints, known: Bools, repeats: Bools, skipped: int
) -> None:
    def whole_rows(entries: Bools) -> Ints:
        return np.flatnonzero(entries.reshape(len(table), -1).all(axis=1))

    table.drop(whole_rows(~known), "no reading")
    table.merge(whole_rows(repeats | ~known), "averaged with a row for the same time")
    width = int(np.ptp(slot)) + 1
    keys = np.sort(series.meter * width + slot - slot.min())
    apart = np.diff(keys)[np.diff(keys // width) == 0]
    absent = int((apart - 1).clip(0).sum()) - skipped * len(series.meters)
    first_row = slice(slot.size // len(table))
    in_a_row = np.unique(series.meter[first_row] * width + slot[first_row]).size
    table.ledger.missing = max(absent, 0) // in_a_row


def _are_ends(series: Series, step: int, table: Table) -> bool:
    ends, evidence = series.ends, series.evidence
    if ends is None and (ends := end_whole_days(series.time, step)):
        evidence = "they begin one interval after midnight, and end at midnight"
    if evidence:
        table.ledger.notes.append(
            f"The times in {table.path} are taken as the ends of their intervals: {evidence}. "
            "If they are the starts, give --times start."
        )
    elif series.ends is None and series.time.min() % DAY == step < DAY:
        table.ledger.notes.append(
            f"The times in {table.path} begin one interval after midnight, but are taken as the "
            "starts of their intervals. If they are the ends, give --times end."
        )
    timed = [column for column, use in table.ledger.uses.items() if use == "the time"]
    table.take(timed, f"the time (intervals' {'ends' if ends else 'starts'})")
    return bool(ends)


def _uses(levels: _Slots, table: Table) -> _Slots:
    wrong = registers.misread(levels.owner, levels.value)
    if wrong.any():
        shown = listing((f"{value:g}" for value in np.unique(levels.value[wrong])), 3)
        table.ledger.notes.append(
            f"In {table.path}, {counted(wrong.sum(), 'reading')} off a register's course ({shown}) "
            "became gaps."
        )
    return _Slots(*registers.increases(*(own[~wrong] for own in vars(levels).values())))


def _added(slots: _Slots, channels: int) -> _Slots:
    """Each meter's channels summed. Where they run side by side, a sum needs all of them; where
    they take turns, as tariffs may, one that is absent counts as nothing."""
    start, width = int(slots.slot.min()), int(np.ptp(slots.slot)) + 1
    keys = slots.owner // channels * width + slots.slot - start
    cells, which = np.unique(keys, return_inverse=True)
    meter = cells // width
    owners, lengths = np.unique(slots.owner, return_counts=True)
    steady = 4 * lengths > 3 * np.bincount(meter)[owners // channels]
    needed = np.bincount(owners // channels, steady)[meter]
    present = np.bincount(which, steady[np.searchsorted(owners, slots.owner)])
    whole = present == needed
    sums = np.bincount(which, slots.value).astype(float)
    return _Slots(meter[whole], (cells % width + start)[whole], sums[whole])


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
