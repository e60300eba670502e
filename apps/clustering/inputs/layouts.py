"""A holder's file, whether its rows are meters, readings, days of a meter, or times."""

import re
from dataclasses import replace

import numpy as np
from msgspec import to_builtins

from coblock import InputError
from coblock.apps.clustering.inputs import channels, untimed
from coblock.apps.clustering.inputs import headings as headed
from coblock.apps.clustering.inputs.choice import choose_columns, choose_rows
from coblock.apps.clustering.inputs.series import Series, no_daily_shape, to_profiles
from coblock.apps.clustering.profiles import READ_AS, Profiles
from coblock.apps.tables import Source, Table, source_name
from coblock.apps.tables.account import alike_warnings
from coblock.apps.tables.parsing.memory import within_memory
from coblock.apps.tables.parties import own_name
from coblock.apps.tables.series.day_rows import FEWEST_INTERVALS, families, heading_times
from coblock.apps.tables.series.gap_codes import blank_codes, codes_note
from coblock.apps.tables.series.hints import Hints
from coblock.apps.tables.series.intervals import DAY
from coblock.apps.tables.series.owners import Owners, Rivals, combined, is_kind, tell_apart
from coblock.apps.tables.series.time_columns import Times, find_times
from coblock.apps.tables.series.time_search import UnknownPeriod
from coblock.apps.tables.series.validity import Validity, drop_invalid
from coblock.extend import Floats, Ints, listing

ROLES = ("meter", "date", "time", "value")
_KNOWN_HEADINGS = {
    "meter": ["meter_id", "household", "customer", "lclid", "vid", "mpan", "nmi", "id", "name"],
    "time": ["timestamp", "datetime", "date", "day", "start_time", "end_time"],
    "kwh": ["energy", "consumption", "reading", "value", "usage", "load", "kw", "wh", "power"],
}
_HAS_CLOCK = re.compile(r"(?<![\d:])\d\d?:\d\d(:\d\d)?(?![\w:])")
_FEW_METERS = 6  # so few columns may well be the channels of one
_LARGEST_READING = 1e100  # its cube is still a float
_FEWEST_IN_A_ROW = 4  # readings, for a row to be a series and not one reading with its details


def read_profiles(
    source: Source, raw: bool, per_day: int | None, hints: Hints | None = None
) -> Profiles:
    hints = hints or Hints()
    with within_memory(source_name(source)):
        table = hints.read(source, _KNOWN_HEADINGS)
        return _Reader(table, own_name(source), hints, raw, per_day).read()


class _Reader:
    def __init__(
        self, table: Table, name: str, hints: Hints, raw: bool, per_day: int | None
    ) -> None:
        self._table, self._name, self._hints = table, name, hints
        self._raw, self._per_day = raw, per_day
        self._meter, self._value = (hints.positions(table, role) for role in ("meter", "value"))
        self._free = [
            column
            for column, name in enumerate(table.names)
            if column not in self._meter + self._value and (name or not table.is_empty(column))
        ]
        self._read_as = self._unit = ""

    def read(self) -> Profiles:
        table = self._table
        try:
            times = find_times(table, self._hints, self._per_day)
        except UnknownPeriod as error:
            raise InputError(f"{error} Give the number in a day, with --per-day.") from None
        self._use(times.spent if times else [])
        self._validity = Validity(table, self._hints, self._free)
        self._use(self._validity.columns)
        profiles = self._by_layout(times)
        self._validity.record()
        if not self._raw and (blank := np.isnan(profiles.values).all(axis=0)).any():
            table.ledger.warnings.append(
                f"{table.path} has no reading for {blank.sum()} of the day's {blank.size} "
                "intervals, so those are interpolated."
            )
        account = table.account()
        notes = [*account.notes, *account.warnings, READ_AS + self._read_as]
        about = profiles.about | {"account": to_builtins(account), "unit": self._unit}
        return replace(profiles, notes=notes, about=about)

    def _by_layout(self, times: Times | None) -> Profiles:
        table = self._table
        self._named = headed.meter_headings(table, self._free)
        if times is None:
            return self._row_a_meter()
        if np.diff(np.sort(times.instants)).all():  # "house" may then head a meter's own readings
            self._named = [c for c in self._named if not headed.fluctuates(table, c)]
        series = self._value or headed.series_columns(table, self._unnamed())
        wide = len(series) >= _FEWEST_IN_A_ROW
        if not self._meter:
            self._meter = self._meter_column(times, series if wide else [])
        once = self._meter and len(Owners.read(table, self._meter, "").names) == times.wall.size
        if wide and once and not headed.is_reading_date(table, times.columns[0]):
            table.leave(times.columns, "not the date of the readings")
            return self._row_a_meter()
        if wide and self._may_be_a_day(series) and (once or self._rows_are_days(times, series)):
            return self._row_a_day(times, series)
        return self._row_a_time(times)

    def _may_be_a_day(self, columns: list[int]) -> bool:
        """A few numbered columns, or two runs of them, are a day's totals and not its parts."""
        table = self._table
        if self._per_day or heading_times(table, columns) is not None:
            return True
        if self._value:
            return not self._hints.add or len(columns) >= FEWEST_INTERVALS
        runs = families(table, columns) if table.has_header else [columns]
        return len(runs) == 1 and len(runs[0]) >= max(FEWEST_INTERVALS, 0.9 * len(columns))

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
        # Where a row is one reading, names under an unknown heading are found by their repeats.
        if len(texts) == 1 and series and self._are_intervals(times, series):
            names, codes = table.categories(texts[0], "")
            if "" not in names and np.count_nonzero(np.diff(codes)) < len(names):
                return texts
        return []

    def _are_intervals(self, times: Times, series: list[int]) -> bool:
        if heading_times(self._table, series) is not None:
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
            or heading_times(self._table, series) is not None
            or headed.are_intervals(self._table, series)
            or np.unique(times.wall).size < times.wall.size
        )

    def _row_a_day(self, times: Times, columns: list[int]) -> Profiles:
        table, values = self._table, self._values(columns)
        clocks = heading_times(table, columns)
        if clocks is None:
            per_day = untimed.readings_a_day(table, columns, self._per_day, dated=True)
            clocks = np.arange(len(columns)) * DAY // per_day
        elif clocks.min() > 1000 * DAY:  # the headings have dates of their own
            times = replace(times, wall=0 * times.wall, utc=None)
        owners, channel = self._owners(times, values)
        self._describe(
            "a row a day",
            owners.describe(table, "meter"),
            times.describe(table),
            untimed.span(table, columns),
        )
        time = times.wall[:, None] + clocks
        return self._profiles(owners.names, owners.codes[:, None], time, values, None, channel)

    def _row_a_time(self, times: Times) -> Profiles:
        table = self._table
        self._use(self._meter)
        columns = self._value or self._reading_columns(times)
        alone = not self._meter and np.unique(times.instants).size > 0.6 * len(table)
        if len(columns) > 1 and not self._hints.add:
            if alone and (self._value or not self._are_channels(columns)):
                return self._column_a_meter(times, columns)
            if not self._raw and self._is_daily(times):
                raise no_daily_shape(table.path, DAY)
        columns = choose_columns(table, columns, self._hints, several_meters=alone)
        values = self._values(columns, "readings, added up" if len(columns) > 1 else "readings")
        owners, channel = self._owners(times, values)
        if len(columns) > 1:
            channel = (0 if channel is None else channel * len(columns)) + np.arange(len(columns))
        self._warn_of_rivals()
        self._describe(
            "a row a reading",
            owners.describe(table, "meter"),
            times.describe(table),
            f"readings from {' + '.join(map(table.heading, columns))}",
        )
        meter, time = owners.codes[:, None], times.wall[:, None]
        return self._profiles(owners.names, meter, time, values, times, channel)

    def _reading_columns(self, times: Times) -> list[int]:
        """Those that may hold the readings. An empty one is no rival, but it may be a meter."""
        table = self._table
        measured = headed.measured(table, self._unnamed())
        if len(measured) <= 2 * _FEW_METERS:
            measured = [c for c in measured if not headed.is_one_code(table, c)] or measured
        numeric = [column for column in measured if not table.is_empty(column)]
        columns = headed.reading_headings(table, numeric)
        others = [column for column in numeric if column not in columns]
        if not self._meter and np.unique(times.instants).size > 0.6 * len(table):
            if len(numeric) > 1 and (len(columns) != 1 or headed.series_columns(table, others)):
                return measured
        elif not columns:  # whole numbers may be names
            fractions = [c for c in numeric if (table.numbers(c, 0) % 1).any()]
            columns = fractions if len(fractions) == 1 and not self._meter else numeric
            if not self._meter and len(columns) == 2:
                return [max(columns, key=lambda column: len(table.categories(column, "")[0]))]
        return numeric if self._hints.add or not columns else columns

    def _are_channels(self, columns: list[int]) -> bool:
        table = self._table
        if channels.are_channels([table.names[column] for column in columns]):
            return True
        few = len(columns) <= _FEW_METERS and len(table) >= 24
        return few and channels.take_turns(table.matrix(columns, np.nan), without_pause=True)

    def _is_daily(self, times: Times) -> bool:
        keys = combined(Owners.read(self._table, self._meter, "").codes, times.wall)
        return not (times.wall % DAY).any() and np.unique(keys).size == keys.size

    def _warn_of_rivals(self) -> None:
        table = self._table
        for column in headed.measured(table, self._unnamed()):
            name = table.names[column]
            rival = channels.is_use(name) and (
                channels.is_channel(name) or channels.is_tariff(name)
            )
            if rival and column not in table.ledger.reasons and table.numbers(column, 0).any():
                table.ledger.warnings.append(
                    f"In {table.path}, {table.heading(column)} is not used, but may be part of the "
                    "use. To add columns up, give --column value=A+B --add."
                )

    def _column_a_meter(self, times: Times, columns: list[int]) -> Profiles:
        table, meters = self._table, [self._table.names[column] for column in columns]
        values = self._values(columns, "a meter each")
        whole, spare = Owners.read(table, [], ""), self._free + self._validity.columns
        tell_apart(table, whole, "meter", times.instants, values, spare, lambda *_: False)
        table.ledger.warnings += alike_warnings(meters, f"Among the meters of {table.path}")
        if not self._value and len(columns) <= _FEW_METERS:
            alike = headed.series_columns(table, columns) == columns  # as "House 1" and "House 2"
            alike &= not channels.tariffs(meters)
            (table.ledger.notes if alike else table.ledger.warnings).append(
                f"Each of {listing(map(table.heading, columns), _FEW_METERS)} in {table.path} is "
                "taken as a meter. If they belong to one, choose among them with --column "
                "value=HEADING, or add them up with --add."
            )
        self._describe("a column a meter", times.describe(table), untimed.span(table, columns))
        return self._profiles(meters, np.arange(len(meters)), times.wall[:, None], values, times)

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
            raise InputError(f"{table.path} has no column of readings.")
        values = self._values(columns)
        meters = [str(row + 1) for row in range(len(table))]
        named = "meters numbered by row"
        if self._meter:
            owners = self._distinct_meters(columns, values)
            meters, named = [owners.names[c] for c in owners.codes], owners.describe(table, "meter")
        self._describe("a row a meter", named, untimed.span(table, columns))
        clocks = heading_times(table, columns)
        if clocks is not None:
            return self._profiles(meters, np.arange(len(table))[:, None], clocks, values, None)
        return untimed.to_profiles(
            table, self._hints, meters, columns, values, self._raw, self._per_day
        )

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
        owners.record(table, "meter")
        if twice := len(table) - len(owners.names):
            table.ledger.warnings.append(
                f"In {table.path}, {twice:,} of the rows repeat a meter's name. Each is clustered."
            )
        return owners

    def _owners(self, times: Times, values: Floats) -> tuple[Owners, Ints | None]:
        """Whose each row is; and its channel, as a column, if a meter's are to be added up.

        The `values` of rows that are left out become gaps.
        """
        table, named, add = self._table, self._named, self._hints.add

        def names_meter(owners: Owners, column: int) -> bool:
            if column in named or owners.columns or add or is_kind(table.names[column]):
                return column in named
            return not channels.are_channels(table.categories(column, "")[0])

        owners = Owners.read(table, self._meter, None if self._meter else self._name)
        spare, channel = self._free + self._validity.columns, None
        while True:
            try:
                owners = tell_apart(
                    table, owners, "meter", times.instants, values, spare, names_meter, channel
                )
                break
            except Rivals as rivals:
                slots = combined(owners.codes, times.instants)
                codes = choose_rows(table, rivals, slots, values, self._hints)
                channel = codes if channel is None else combined(channel, codes)
                spare = [column for column in spare if column != rivals.column]
        self._use(owners.columns)
        owners.record(table, "meter")
        return owners, None if channel is None else channel[:, None]

    def _profiles(
        self,
        meters: list[str],
        meter: Ints,
        time: Ints,
        values: Floats,
        times: Times | None,
        channel: Ints | None = None,
    ) -> Profiles:
        """`meter`, `time` and `channel` are spread over `values`, which has the table's rows.

        `times` is given if the time of each reading is that of its row.
        """
        meter, time = (np.broadcast_to(own, values.shape).ravel() for own in (meter, time))
        channel = None if channel is None else np.broadcast_to(channel, values.shape).ravel()
        stated = self._hints.times
        ends = times.ends if times else None if stated is None else stated == "end"
        evidence = times.evidence if times else ""
        series = Series(meters, meter, time, values.ravel(), ends, evidence, channel)
        return to_profiles(series, self._raw, self._table, self._hints)

    def _values(self, columns: list[int], use: str = "readings") -> Floats:
        table, missing = self._table, self._hints.missing
        self._use(columns)
        table.take(columns, use)
        self._unit = table.unit(columns[0]) or headed.stated_unit(table, self._free)
        values = table.matrix(columns, np.nan)
        invalid = self._validity.blank(columns, values)
        drop_invalid(table, invalid, values)
        table.ledger.notes += codes_note(blank_codes(values, missing), table.path, missing)
        for column, readings in zip(columns, values.T, strict=True):
            large = np.abs(readings) > _LARGEST_READING
            table.require(~large, column, "is too large for a reading")
        return values

    def _use(self, columns: list[int]) -> None:
        used = set(columns)
        self._free = [column for column in self._free if column not in used]

    def _unnamed(self) -> list[int]:
        return [column for column in self._free if column not in self._named]

    def _describe(self, layout: str, *parts: str) -> None:
        self._read_as = f"{layout}: " + ", ".join([*parts, *self._hints.remarks(self._table)])
