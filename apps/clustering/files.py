"""A holder's file, whether its rows are meters, readings, days of a meter, or times."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.clustering.profiles import DAY, Axis, Profiles, mean_days
from coblock.apps.clustering.series import Series, to_profiles
from coblock.apps.tables import Table, read_table
from coblock.apps.tables.numbers import BadValue
from coblock.apps.tables.times import day_orders, parse_clock, parse_time
from coblock.extend import Floats, Ints
from coblock.protocols.errors import listing

_HEADINGS = {
    "meter": "meter_id meter_number meter_no household household_id customer customer_id "
    "consumer lclid vid mpan id name",
    "timestamp": "datetime time_stamp reading_time tstp ts start interval_start time",
    "date": "day reading_date",
    "kwh": "energy consumption reading value usage load kw wh power",
}
_LARGEST_READING = 1e100  # its cube is still a float


def read_profiles(path: Path, raw: bool, per_day: int | None) -> Profiles:
    table = read_table(path, aliases={name: rest.split() for name, rest in _HEADINGS.items()})
    named = {name: table.position(name) for name in _HEADINGS if name in table}
    others = [i for i in range(len(table.names)) if i not in named.values() and _used(table, i)]
    if "timestamp" in named or "date" in named:
        return _dated(table, named, others, raw)
    if len(table.names) == 3 and not table.is_numeric(1):  # long, under other headings or none
        return _dated(table, {"meter": 0, "timestamp": 1, "kwh": 2}, [], raw)
    name = named.get("meter")
    if name is None and others and _identifies(table, others):
        name = others.pop(0)
    columns, notes = _reading_columns(table, others)
    meters = [str(row + 1) for row in range(len(table))] if name is None else table.text(name, "")
    values, times = _values(table, columns), _heading_times(table, columns)
    if times is not None:
        series = _spread(meters, np.arange(len(table)), np.zeros(len(table), int), times, values)
        return to_profiles(series, raw, table.path, notes)
    headings = tuple(table.names[column] for column in columns)
    del table  # its text is larger than its numbers
    return _untimed(meters, values, headings, raw, per_day, str(path), notes)


def _dated(table: Table, named: dict[str, int], others: list[int], raw: bool) -> Profiles:
    time = _row_times(table, named)
    if "meter" not in named and "kwh" not in named and all(map(table.is_numeric, others)):
        columns, notes = _reading_columns(table, others, alike=False)  # a column a meter
        meters, values = [table.names[column] for column in columns], _values(table, columns).T
        series = _spread(meters, np.arange(len(meters)), np.zeros(len(meters), int), time, values)
        return to_profiles(series, raw, table.path, notes)
    if "meter" not in named:
        texts = [column for column in others if not table.is_numeric(column)]
        candidates = texts or others
        named["meter"] = candidates[0] if len(candidates) == 1 else table.position("meter")
        others.remove(named["meter"])
    meters, meter = table.categories(named["meter"])
    if "kwh" in named:
        columns, notes = [named["kwh"]], []
    else:
        columns, notes = _reading_columns(table, others)
    clocks = _heading_times(table, columns) if len(columns) > 1 else np.zeros(1, int)
    if clocks is None and (len(columns) % 24 or (time % DAY).any()):
        raise InputError(
            f"{table.path}: it is not clear which of "
            f"{listing(repr(table.names[i]) for i in columns)} holds the readings. Head it 'kwh'."
        )
    if clocks is None:  # a row a day
        clocks = np.arange(len(columns)) * (DAY // len(columns))
    series = _spread(meters, meter, time, clocks, _values(table, columns))
    return to_profiles(series, raw, table.path, notes)


def _row_times(table: Table, named: dict[str, int]) -> Ints:
    if "date" in named and "timestamp" in named:
        try:
            clocks, codes = table.parsed(named["timestamp"], parse_clock)
        except InputError:  # no time of day, so a full timestamp
            return table.times(named["timestamp"]).astype(np.int64)
        seconds = np.array([clock.total_seconds() for clock in clocks], dtype=np.int64)
        return table.times(named["date"]).astype(np.int64) // DAY * DAY + seconds[codes]
    return table.times(named.get("timestamp", named.get("date", 0))).astype(np.int64)


def _spread(meters: list[str], meter: Ints, start: Ints, offsets: Ints, values: Floats) -> Series:
    times = (start[:, None] + offsets).ravel()
    return Series(meters, np.repeat(meter, offsets.size), times, values.ravel())


def _untimed(
    meters: list[str],
    values: Floats,
    headings: tuple[str, ...],
    raw: bool,
    per_day: int | None,
    path: str,
    notes: list[str],
) -> Profiles:
    gaps, width = int(np.isnan(values).sum()), values.shape[1]
    counts = {
        "readings": values.size - gaps,
        "gaps": gaps,
        "negative_readings": int((values < 0).sum()),
    }
    if raw:
        axis = Axis(width, DAY // per_day if per_day else 0, headings=headings)
        return Profiles(meters, values, axis, raw, counts, notes)
    numbers = [int(found[0]) for text in headings if (found := re.search(r"\d{1,9}", text))]
    if numbers == sorted(set(numbers), reverse=True) and len(numbers) == width:
        values = values[:, ::-1]
    if per_day is None:
        per_day = next((n for n in (96, 48, 24) if width % n == 0), width if width < 96 else None)
        if per_day is None:
            raise InputError(
                f"{path}: its {width} columns of readings, {headings[0]!r} to {headings[-1]!r}, "
                "make no whole number of days. Give --per-day, or use --raw."
            )
        notes.append(f"The headings give no times, so a day is taken to be {per_day} readings.")
    if per_day > width:
        raise InputError(f"{path} has {width} readings a meter, less than a day of {per_day}.")
    return Profiles(meters, mean_days(values, per_day), Axis(per_day), raw, counts, notes)


def _used(table: Table, column: int) -> bool:
    return bool(table.names[column]) or table.categories(column, "")[0] != [""]


def _pattern(heading: str) -> str:
    return re.sub(r"\d+", "0", heading).casefold()


def _identifies(table: Table, columns: list[int]) -> bool:
    """Whether the first column, under no known heading, names the meters."""
    first, rest = columns[0], columns[1:]
    if not table.is_numeric(first) or not table.names[first]:
        return True
    if table.has_header and any(map(str.isdigit, table.names[first])):
        return False
    numbers = table.numbers(first, np.nan)
    unique = np.unique(numbers).size == numbers.size and (numbers == numbers.round()).all()
    if table.has_header:
        return bool(unique)
    beside = table.matrix(rest[:20], 0.0)
    return bool(unique and (len(rest) % 24 == 0 or (beside != beside.round()).any()))


def _reading_columns(
    table: Table, columns: list[int], alike: bool = True
) -> tuple[list[int], list[str]]:
    """Where most headings are numbered alike, those that hold no digit are no readings."""
    patterns = Counter(_pattern(table.names[column]) for column in columns)
    numbered = sum(count for pattern, count in patterns.items() if "0" in pattern)
    if alike and numbered >= 0.7 * len(columns):
        kept = [column for column in columns if "0" in _pattern(table.names[column])]
        while (
            kept and patterns[_pattern(table.names[kept[0]])] == 1 and not table.is_numeric(kept[0])
        ):
            kept.pop(0)
    else:
        kept = [column for column in columns if table.is_numeric(column)]
    if not kept:
        raise InputError(f"{table.path} has no column of readings.")
    left = [repr(table.names[column]) for column in sorted(set(columns) - set(kept))]
    return kept, [f"Not taken as readings: {listing(left)}."] if left else []


def _values(table: Table, columns: list[int]) -> Floats:
    values = table.matrix(columns, np.nan)
    for column, readings in zip(columns, values.T, strict=True):
        table.require(~(np.abs(readings) > _LARGEST_READING), column, "is too large for a reading")
    return values


def _heading_times(table: Table, columns: list[int]) -> Ints | None:
    """In seconds, if every heading is a time of day, or every one a date and time."""
    headings = [table.names[column] for column in columns]
    if not all(re.search(r"\d:\d\d", heading) for heading in headings):
        return None
    orders = day_orders(headings)
    parsers: list[Callable[[str], float]] = [
        lambda text: parse_clock(text).total_seconds(),
        lambda text: np.datetime64(parse_time(text, orders).replace(tzinfo=None), "s").astype(int),
    ]
    for parse in parsers:
        try:
            times = np.array([parse(heading) for heading in headings], dtype=np.int64)
        except BadValue:
            continue
        # The clock starts over with each day of a longer row.
        return times + DAY * np.cumsum(np.diff(times, prepend=times[0]) < -DAY / 2)
    return None
