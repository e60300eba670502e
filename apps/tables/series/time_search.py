"""The columns that could give a row's time, judged by what they hold and then by their headings."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from coblock import InputError
from coblock.apps.tables.dates import parse_clock, parse_time
from coblock.apps.tables.names import bare_key, key
from coblock.apps.tables.numbers import BadValue, as_numbers
from coblock.apps.tables.series.intervals import DAY, HOUR
from coblock.apps.tables.table import Table
from coblock.extend import Floats, Ints

_DATE_PARTS = {
    "year|a[nñ]o|ann[eé]e|anno|jahr|jaar|年": (1900, 2200),
    "month|m[eêé]s|mois|mese|monat|maand|月": (1, 12),
    "day|d[ií]a|jour|giorno|tag|dag|日": (1, 31),
}
_SURELY_TIME = {"timestamp", "datetime", "date", "time"}
_TIME_WORD = re.compile(r"time|date|stamp|epoch|utc|gmt|datum|zeit|fecha|^(ts|tstp|day|start)$")
_HOURS = re.compile(
    r"(start|end|local|utc|gmt)?(hours?|hr|he|time|hora|heure|stunde)"
    r"(ofday|ending|beginning|start|end|local|utc|gmt)?"
)
_PERIODS = re.compile(
    r"(settlement|trading|time)?(period|interval|slot|step|halfhour|hh|quarterhour)"
    r"(no|number|index|id)?"
)
_DAYS = re.compile(r"day(no|number|index|ofyear)?|doy")
_UTC, END_WORD = re.compile(r"utc|gmt"), re.compile(r"end(?!ar)|until|^he$|^to|to$|^bis|fin$")
START_WORD = re.compile(r"start|begin|^from|from$|^v[ao]n|d[eé]but|inicio")
_BOOKKEEPING = re.compile(
    r"updat|modif|creat|chang|install|download|export|receiv|insert|bill|revis"
)
_PERIODS_A_DAY = (24, 48, 96, 144, 288)
_COLUMNS_SEARCHED = 30  # from each end, whatever their headings


@dataclass(frozen=True)
class _Source:
    """Columns that could give the times."""

    columns: list[int]
    read: Callable[[], Ints]
    dated: bool = True
    has_clock: bool = True


class TimeSearch:
    def __init__(self, table: Table, stated: list[int], taken: set[int], per_day: int | None):
        self._table, self._stated, self._per_day = table, stated, per_day
        self._keys = [key(name) if table.has_header else "" for name in table.names]
        self._samples = {
            column: sample
            for column, name in enumerate(self._keys)
            if min(column, len(self._keys) - column) < _COLUMNS_SEARCHED
            or column in stated
            or (_TIME_WORD.search(name) and name.isalpha())
            if column not in taken and (sample := table.sample(column))
        }
        self._numeric = [c for c, texts in self._samples.items() if _most(texts, as_numbers)]
        texts = [column for column in self._samples if column not in self._numeric]
        self.clocks = [c for c in texts if _most(self._samples[c], _is_clock)]
        self._day_codes = [c for c in self._numeric if self._is_day_code(c)]
        self.dates = [
            column
            for column, sample in self._samples.items()
            if column in texts or column in stated or self._may_be_serial(column)
            if column not in self.clocks + self._day_codes and _most(sample, _is_date)
        ]

    def named_as_times(self) -> list[int]:
        texts = (column for column in self._samples if column not in self._numeric)
        return [column for column in texts if self._keys[column] in _SURELY_TIME]

    def stamps(self) -> list[list[int]]:
        return [[column] for column in self.dates if self._has_clock(column)]

    def sources(self) -> list[_Source]:
        found = [_Source(own, partial(self._stamp, own[0])) for own in self.stamps()]
        found += [_Source([c], partial(self._day_code, c), False) for c in self._day_codes]
        days = [
            _Source([column], partial(self._stamp, column), has_clock=False)
            for column in self.dates
            if not self._has_clock(column)
        ]
        parts = [self._headed(name) for name in _DATE_PARTS]
        if own := self._stated_parts() or [part[0] for part in parts if all(parts)]:
            days.append(_Source(own, partial(self._from_parts, own), has_clock=False))
        elif not days:
            days = [
                _Source([column], partial(self._day_count, column), False, False)
                for column in self._headed(_DAYS.pattern)
            ]
        clocks = self._clock_sources({column for day in days + found for column in day.columns})
        found += [
            _Source(day.columns + clock.columns, partial(self._joined, day, clock), day.dated)
            for day in days
            for clock in clocks
            if self.is_utc(day.columns) == self.is_utc(clock.columns)
            or len(days) == 1
            or set(self._stated) >= {*day.columns, *clock.columns}
        ]
        return found + days + clocks

    def rank(self, source: _Source) -> tuple[int, ...]:
        keys = [self._keys[column] for column in source.columns]
        return (
            -len(set(self._stated).intersection(source.columns)),
            any(map(_BOOKKEEPING.search, keys)),
            not source.dated,
            all(len(self._samples[column]) == 1 for column in source.columns),
            not source.has_clock,
            self.is_utc(source.columns),
            sum(bool(END_WORD.search(name)) for name in keys),
            not any("local" in name for name in keys),
            not any(map(_TIME_WORD.search, keys)),
        )

    def is_utc(self, columns: list[int]) -> bool:
        return any(_UTC.search(self._keys[column]) for column in columns)

    def is_end(self, column: int) -> bool:
        if _PERIODS.fullmatch(self._keys[column]):
            return False
        if column in self._numeric and _HOURS.fullmatch(self._keys[column]):
            hours = self._table.numbers(column)
            return bool(hours.min() > 0 and hours.max() in (24, 25, 2400))
        return bool(END_WORD.search(self._keys[column]))

    def _headed(self, pattern: str) -> list[int]:
        names = self._table.names
        return [
            column
            for column in self._numeric
            if re.fullmatch(pattern, bare_key(names[column])) and column not in self.dates
        ]

    def _stated_parts(self) -> list[int]:
        """Three columns of numbers that were given as the date: the year, month and day."""
        own = [c for c in self._stated if c in self._numeric and c not in self.dates][:3]
        years = [c for c in own if all(re.fullmatch(r"(19|20)\d\d", t) for t in self._samples[c])]
        if len(own) < 3 or not years:
            return []
        if years[0] != own[0]:
            raise InputError(
                f"{self._table.path}: give the parts of the date as --column date=YEAR+MONTH+DAY."
            )
        return own

    def _may_be_serial(self, column: int) -> bool:
        """Whether numbers could be a spreadsheet's dates or Unix times, and not names."""
        if _TIME_WORD.search(self._keys[column]):
            return True
        if column or self._keys[column] not in ("", "unnamed0", "index"):
            return False
        numbers = self._table.numbers(column, np.nan)
        steps = np.diff(numbers)
        in_seconds = numbers.min() > 1e8 and not (steps % 60).any()
        return bool(steps.size and (steps > 0).all() and (in_seconds or (steps < 1).mean() > 0.5))

    def _has_clock(self, column: int) -> bool:
        return any(_is_date(text) == "with a clock" for text in self._samples[column])

    def _clock_sources(self, used: set[int]) -> list[_Source]:
        found = [_Source([column], partial(self._clock, column), False) for column in self.clocks]
        hours, minutes = self._headed(_HOURS.pattern), self._headed("min(ute)?s?")[:1]
        found += [_Source([c, *minutes], partial(self._hours, c, minutes), False) for c in hours]
        counts = self._headed(_PERIODS.pattern) + [c for c in self._stated if c in self._numeric]
        found += [
            _Source([column], partial(self._periods, column), False)
            for column in counts
            if column not in hours and len(self._samples[column]) > 1  # else an interval's length
        ]
        return [source for source in found if source.columns[0] not in used]

    def _stamp(self, column: int) -> Ints:
        return self._table.times(column).astype(np.int64)

    def _clock(self, column: int) -> Ints:
        clocks, codes = self._table.parsed(column, parse_clock)
        return np.array([clock.total_seconds() for clock in clocks], np.int64)[codes]

    def _joined(self, day: _Source, clock: _Source) -> Ints:
        days, seconds = day.read(), clock.read()
        self._table.require(seconds <= DAY + HOUR, clock.columns[0], "is not a time of day")
        return days + seconds

    def _hours(self, column: int, minutes: list[int]) -> Ints:
        hours = self._table.numbers(column)
        self._table.require((hours >= 0) & (hours < 1e9), column, "is not a time of day")
        if minutes:
            extra = self._whole(minutes[0], 0, 59) * 60
            return np.rint(hours * HOUR).astype(np.int64) + extra
        if hours.max() <= 1 and (hours % 1).any():  # a spreadsheet's share of a day
            hours = hours * 24
        elif _is_hhmm(hours) or (_is_hhmm((hours * 100).round(6)) and (hours % 1).any()):
            digits = hours if _is_hhmm(hours) else (hours * 100).round()
            hours = digits // 100 + digits % 100 / 60
        elif "time" in self._keys[column] and (self._per_day or 25 < hours.max() <= 100):
            return self._periods(column)
        return np.rint(hours * HOUR).astype(np.int64)

    def _periods(self, column: int) -> Ints:
        numbers = self._whole(column, 0, 10**9)
        numbers -= min(numbers.min(), 1)
        return numbers * DAY // self._periods_a_day(column, int(numbers.max()) + 1)

    def _periods_a_day(self, column: int, count: int) -> int:
        # The day on which the clocks go back has an hour more.
        fitting = (n for n in _PERIODS_A_DAY if count in (n, n + n // 24))
        if per_day := self._per_day or next(fitting, None):
            return per_day
        raise UnknownPeriod(
            f"{self._table.path}: {self._table.heading(column)} counts {count} intervals, and "
            "does not say how long one is."
        )

    def _is_day_code(self, column: int) -> bool:
        """As in the Irish CER trial: 19503 is the third half-hour of day 195."""
        if not all(re.fullmatch(r"\d{3,5}", text) for text in self._samples[column]):
            return False
        name, labels = self._keys[column], self._table.categories(column, "")[0]
        if name and column not in self._stated and not re.search(r"day|time|date|^code", name):
            return False
        if not all(re.fullmatch(r"\d{3,5}", label) for label in labels):
            return False
        days, periods = np.divmod(np.array(labels, np.int64), 100)
        whole_day = set(range(1, 49)) <= set(periods.tolist()) and periods.max() <= 50
        # Otherwise they could be 48 meters, or a spreadsheet's numbers of 48 days.
        return bool(whole_day and (np.ptp(days) or "code" in name or (not name and column > 0)))

    def _day_code(self, column: int) -> Ints:
        days, periods = np.divmod(self._table.integers(column), 100)
        seconds: Ints = days * DAY + (periods - 1) * (DAY // 48)
        return seconds

    def _day_count(self, column: int) -> Ints:
        return self._whole(column, 0, 10**6) * DAY

    def _from_parts(self, columns: list[int]) -> Ints:
        bounded = zip(columns, _DATE_PARTS.values(), strict=True)
        year, month, day = (self._whole(column, *bounds) for column, bounds in bounded)
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
        within = dates.astype("datetime64[M]") == months
        self._table.require(within, columns[2], "is not a day of that month")
        days: Ints = dates.astype(np.int64)
        return days * DAY

    def _whole(self, column: int, least: int, most: int) -> Ints:
        values = self._table.integers(column)
        within = (least <= values) & (values <= most)
        self._table.require(within, column, f"is not from {least} to {most}")
        return values


class UnknownPeriod(InputError):
    """The rows are numbered, and nothing says how many make a day."""


def _most(texts: list[str], holds: Callable[[str], object]) -> bool:
    """Not all: a stray cell is to be named as a mistake, and not to hide its column."""
    return 2 * sum(bool(holds(text)) for text in texts) > len(texts)


def _is_hhmm(numbers: Floats) -> bool:
    return bool(
        100 <= numbers.max() <= 2400 and not (numbers % 5).any() and (numbers % 100 < 60).all()
    )


def _is_clock(text: str) -> bool:
    try:
        parse_clock(text)
    except BadValue:
        return False
    return True


def _is_date(text: str) -> str:
    """Empty if not; and otherwise whether it comes with a time of day."""
    for order in ("day", "month") if re.search(r"\d\d", text) else ():
        try:
            time = parse_time(text, {order})
        except BadValue:
            continue
        return "with a clock" if time.hour or time.minute or time.second else "alone"
    return ""
