"""A holder's file, whether its rows are meters, readings, days of a meter, or times."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.clustering.inputs import headings as headed
from coblock.apps.clustering.inputs.series import Series, to_profiles
from coblock.apps.clustering.profiles import READ_AS, Axis, Profiles, mean_days
from coblock.apps.tables import Table, read_table
from coblock.apps.tables.parties import name_files
from coblock.apps.tables.series.gap_codes import blank_codes, codes_note
from coblock.apps.tables.series.hints import Hints, column_flag
from coblock.apps.tables.series.intervals import DAY
from coblock.apps.tables.series.owners import Owners, is_kind, tell_apart
from coblock.apps.tables.series.time_columns import Times, UnknownPeriod, find_times
from coblock.extend import Floats, Ints, listing

ROLES = ("meter", "date", "time", "value")
_KNOWN_HEADINGS = {
    "meter": ["meter_id", "household", "customer", "lclid", "vid", "mpan", "nmi", "id", "name"],
    "time": ["timestamp", "datetime", "date", "day", "start_time", "end_time"],
    "kwh": ["energy", "consumption", "reading", "value", "usage", "load", "kw", "wh", "power"],
}
_HAS_CLOCK = re.compile(r"(?<![\d:])\d\d?:\d\d(:\d\d)?(?![\w:])")
_LARGEST_READING = 1e100  # its cube is still a float
_FEWEST_IN_A_ROW = 4  # readings, for a row to be a series and not one reading with its details


def read_profiles(
    path: Path, raw: bool, per_day: int | None, hints: Hints | None = None
) -> Profiles:
    hints = hints or Hints()
    table = hints.select(read_table(path, aliases=_KNOWN_HEADINGS, missing=hints.missing))
    return _Reader(table, hints, raw, per_day).read()


class _Reader:
    def __init__(self, table: Table, hints: Hints, raw: bool, per_day: int | None) -> None:
        self._table, self._hints, self._raw, self._per_day = table, hints, raw, per_day
        self._notes = hints.notes(table)
        self._meter, self._value = (hints.positions(table, role) for role in ("meter", "value"))
        self._free = [
            column
            for column, name in enumerate(table.names)
            if column not in self._meter + self._value
            and (name or table.categories(column, "")[0] != [""])
        ]

    def read(self) -> Profiles:
        try:
            times = find_times(self._table, self._hints, self._per_day)
        except UnknownPeriod as error:
            raise InputError(f"{error} Give the number in a day, with --per-day.") from None
        if times:
            self._use(times.spent)
        self._named = headed.meter_headings(self._table, self._free)
        if times is None:
            return self._row_a_meter()
        if np.diff(np.sort(times.instants)).all():  # "house" may then head a meter's own readings
            self._named = [c for c in self._named if not headed.fluctuates(self._table, c)]
        series = self._value or headed.series_columns(self._table, self._unnamed())
        wide = len(series) >= _FEWEST_IN_A_ROW
        if not self._meter:
            self._meter = self._meter_column(times, series if wide else [])
        once = (
            self._meter and len(Owners.read(self._table, self._meter, "").names) == times.wall.size
        )
        if wide and once and not headed.is_reading_date(self._table, times.columns[0]):
            return self._row_a_meter()
        if wide and (once or self._rows_are_days(times, series)):
            return self._row_a_day(times, series)
        return self._row_a_time(times)

    def _meter_column(self, times: Times, series: list[int]) -> list[int]:
        """For a file with times. There is none if it has one meter, or a column a meter."""
        table = self._table
        texts = [c for c in self._free if c not in series and not is_kind(table.names[c])]
        texts = [column for column in texts if not table.is_numeric(column)]
        for column in self._named:
            count = len(table.categories(column, "")[0])
            # Names that never recur only number the rows.
            if count < len(table) or (series and self._are_intervals(times, series)):
                return [column]
        if not table.has_header and len(self._free) == 2 and self._free[0] < times.columns[0]:
            return self._free[:1]
        if len(texts) == 1:  # unknown names that alternate are found later, by their repeats
            names, codes = table.categories(texts[0], "")
            together = np.count_nonzero(np.diff(codes)) < len(names)
            named = self._are_intervals(times, series) if series else 1 < len(names) < len(table)
            if "" not in names and together and named:
                return texts
        return []

    def _are_intervals(self, times: Times, series: list[int]) -> bool:
        if headed.heading_times(self._table, series) is not None:
            return True
        return not (times.wall % DAY).any() and (
            np.unique(times.wall).size < times.wall.size
            or len(series) % 24 == 0
            or self._per_day is not None
        )

    def _rows_are_days(self, times: Times, series: list[int]) -> bool:
        if not self._are_intervals(times, series):
            return False
        return bool(
            self._meter
            or headed.heading_times(self._table, series) is not None
            or headed.are_intervals(self._table, series)
            or np.unique(times.wall).size < times.wall.size
        )

    def _row_a_day(self, times: Times, columns: list[int]) -> Profiles:
        table, values = self._table, self._values(columns)
        clocks = headed.heading_times(table, columns)
        if clocks is None:
            clocks = np.arange(len(columns)) * DAY // self._readings_a_day(columns, dated=True)
        elif clocks.min() > 1000 * DAY:  # the headings have dates of their own
            times = replace(times, wall=0 * times.wall, utc=None)
        owners = self._owners(times, values)
        self._describe(
            "a row a day",
            owners.describe(table, "meter"),
            times.describe(table),
            self._span(columns),
        )
        return self._profiles(owners.names, owners.codes, times.wall, clocks, values)

    def _row_a_time(self, times: Times) -> Profiles:
        table = self._table
        self._use(self._meter)
        numeric = self._value or headed.measured(table, self._unnamed())
        columns = self._value or headed.reading_headings(table, numeric)
        if not self._meter and np.unique(times.instants).size > 0.6 * len(table):
            others = [column for column in numeric if column not in columns]
            if len(numeric) > 1 and (len(columns) != 1 or headed.series_columns(table, others)):
                return self._column_a_meter(times, numeric)
        if not columns:  # whole numbers may be names
            fractions = [c for c in numeric if (table.numbers(c, 0) % 1).any()]
            columns = fractions if len(fractions) == 1 and not self._meter else numeric
        if not self._meter and len(numeric) == 2 and len(columns) == 2:
            columns = [max(columns, key=lambda column: len(table.categories(column, "")[0]))]
        if len(columns) != 1:
            raise self._unclear(columns)
        values = self._values(columns)
        owners = self._owners(times, values)
        self._leave_out([c for c in numeric if c not in columns + owners.columns])
        self._describe(
            "a row a reading",
            owners.describe(table, "meter"),
            times.describe(table),
            f"readings from {table.heading(columns[0])}",
        )
        clock = np.zeros(1, np.int64)
        return self._profiles(owners.names, owners.codes, times.wall, clock, values, times.ends)

    def _column_a_meter(self, times: Times, columns: list[int]) -> Profiles:
        table = self._table
        if not self._value and headed.are_directions(table, columns):
            raise self._unclear(columns)
        values = self._values(columns)
        whole = Owners.read(table, [], "")
        tell_apart(table, whole, "meter", times.instants, values, self._free, lambda *_: False)
        self._leave_out(self._free)
        self._describe("a column a meter", times.describe(table), self._span(columns))
        meters, start = [table.names[column] for column in columns], np.zeros(len(columns), int)
        return self._profiles(
            meters, np.arange(len(meters)), start, times.wall, values.T, times.ends
        )

    def _row_a_meter(self) -> Profiles:
        table = self._table
        if not self._meter and self._free:
            first = not self._named and headed.first_names_meters(table, self._free)
            self._meter = self._free[:1] if first else self._named[:1]
        self._use(self._meter)
        columns = (
            self._value
            or headed.series_columns(table, self._unnamed())
            or [column for column in self._unnamed() if table.is_numeric(column)]
        )
        if not columns:
            raise self._unclear([])
        values, start = self._values(columns), np.zeros(len(table), np.int64)
        meters = [str(row + 1) for row in range(len(table))]
        named = "meters numbered by row"
        if self._meter:
            owners = self._distinct_meters(columns, values)
            meters, named = [owners.names[c] for c in owners.codes], owners.describe(table, "meter")
        self._leave_out(self._free)
        self._describe("a row a meter", named, self._span(columns))
        clocks = headed.heading_times(table, columns)
        if clocks is not None:
            return self._profiles(meters, np.arange(len(table)), start, clocks, values)
        return self._untimed(meters, columns, values)

    def _distinct_meters(self, columns: list[int], values: Floats) -> Owners:
        """Of a file without times, in which a name that recurs means a wrong guess."""
        table = self._table
        owners = Owners.read(table, self._meter, "")
        if not self._hints.positions(table, "meter") and all(map(_HAS_CLOCK.search, owners.names)):
            raise InputError(
                f"{table.path}: {table.heading(self._meter[0])} holds times that cannot be read, "
                f"such as {owners.names[0]!r}. Write them as 2024-01-31 13:45."
            )
        if len(columns) < _FEWEST_IN_A_ROW * 3 and 2 * len(owners.names) <= len(table) > 8:
            raise InputError(
                f"{table.path}: {len(table):,} rows share {len(owners.names):,} names under "
                f"{table.heading(self._meter[0])}, as if each row were a reading, but no column "
                "holds dates or times. Name the one that does with --column time=HEADING, or the "
                "meters' with --column meter=HEADING."
            )
        start, named = np.zeros(len(table), np.int64), self._named
        owners = tell_apart(
            table, owners, "meter", start, values, self._free, lambda _, c: c in named
        )
        self._use(owners.columns)
        return owners

    def _untimed(self, meters: list[str], columns: list[int], values: Floats) -> Profiles:
        gaps, width = int(np.isnan(values).sum()), len(columns)
        headings = tuple(self._table.names[column] for column in columns)
        counts = {
            "readings": values.size - gaps,
            "gaps": gaps,
            "negative_readings": int((values < 0).sum()),
        }
        if self._raw:
            axis = Axis(width, DAY // self._per_day if self._per_day else 0, headings=headings)
            return Profiles(meters, values, axis, True, counts, self._notes)
        numbers = [int(found[0]) for text in headings if (found := re.search(r"\d{1,9}", text))]
        if numbers == sorted(set(numbers), reverse=True) and len(numbers) == width:
            values = values[:, ::-1]
        per_day = self._readings_a_day(columns, dated=False)
        return Profiles(
            meters, mean_days(values, per_day), Axis(per_day), False, counts, self._notes
        )

    def _readings_a_day(self, columns: list[int], dated: bool) -> int:
        """For headings that give no times."""
        path, width = self._table.path, len(columns)
        if width == 1:
            raise InputError(
                f"{path}: with no column of times, each meter would have the one reading under "
                f"{self._table.heading(columns[0])}, which is no daily shape. If a column holds "
                "the times, name it with --column time=HEADING."
            )
        if self._per_day and self._per_day > width:
            raise InputError(
                f"{path} has {width} readings a row, less than a day of {self._per_day}."
            )
        if self._per_day:
            return self._per_day
        whole_day = width < 96 or (dated and width in (144, 288, 1440))
        per_day = next((n for n in (96, 48, 24) if width % n == 0), None)
        per_day = width if whole_day and (dated or not per_day) else per_day
        if per_day is None:
            raise InputError(
                f"{path}: its {self._span(columns)} make no whole number of days. "
                "Give --per-day, or use --raw."
            )
        if not dated or per_day != width:
            self._notes.append(
                f"The headings give no times, so a day is taken to be {per_day} readings."
            )
        return per_day

    def _owners(self, times: Times, values: Floats) -> Owners:
        table, named = self._table, self._named

        def names_meter(owners: Owners, column: int) -> bool:
            return column in named or not (owners.columns or is_kind(table.names[column]))

        file_name = None if self._meter else next(iter(name_files(table.path)))
        owners = Owners.read(table, self._meter, file_name)
        return tell_apart(table, owners, "meter", times.instants, values, self._free, names_meter)

    def _profiles(
        self,
        meters: list[str],
        meter: Ints,
        start: Ints,
        offsets: Ints,
        values: Floats,
        ends: bool = False,
    ) -> Profiles:
        times = (start[:, None] + offsets).ravel()
        series = Series(meters, np.repeat(meter, offsets.size), times, values.ravel(), ends)
        return to_profiles(series, self._raw, self._table.path, self._notes)

    def _values(self, columns: list[int]) -> Floats:
        table, missing = self._table, self._hints.missing
        self._use(columns)
        values = table.matrix(columns, np.nan)
        self._notes += codes_note(blank_codes(values, missing), table.path, missing)
        for column, readings in zip(columns, values.T, strict=True):
            large = np.abs(readings) > _LARGEST_READING
            table.require(~large, column, "is too large for a reading")
        return values

    def _use(self, columns: list[int]) -> None:
        used = set(columns)
        self._free = [column for column in self._free if column not in used]

    def _unnamed(self) -> list[int]:
        return [column for column in self._free if column not in self._named]

    def _span(self, columns: list[int]) -> str:
        first, last = (self._table.heading(columns[end]) for end in (0, -1))
        return (
            f"{len(columns):,} columns of readings, {first} to {last}" if first != last else first
        )

    def _describe(self, layout: str, *parts: str) -> None:
        details = ", ".join([*parts, *self._hints.remarks(self._table)])
        self._notes.append(f"{READ_AS}{layout}: {details}")

    def _leave_out(self, columns: list[int]) -> None:
        if columns:
            self._notes.append(
                f"Not taken as readings: {listing(map(self._table.heading, columns))}."
            )

    def _unclear(self, columns: list[int]) -> InputError:
        table = self._table
        if not columns:
            return InputError(f"{table.path} has no column of readings.")
        likely = (headed.reading_headings(table, columns) or columns[-1:])[0]
        return InputError(
            f"{table.path}: it is not clear which of {listing(map(table.heading, columns))} holds "
            f"the readings. Name it, as in {column_flag(table, 'value', likely)}."
        )
