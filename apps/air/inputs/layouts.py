"""From a table to each station's sheet, whether pollutants have a column each or a row each."""

import shlex
from dataclasses import replace
from itertools import pairwise

import numpy as np

from coblock import InputError
from coblock.apps.air.covariates import MOST_CATEGORIES
from coblock.apps.air.inputs import headings, places, pollutants, station_names
from coblock.apps.air.inputs.sheet import Sheet, pivot
from coblock.apps.tables import Table
from coblock.apps.tables.account import alike_warnings
from coblock.apps.tables.names import bare_key, key
from coblock.apps.tables.series.day_rows import INTERVALS_A_DAY, families, heading_times
from coblock.apps.tables.series.gap_codes import blank_codes, codes_note
from coblock.apps.tables.series.hints import Hints
from coblock.apps.tables.series.intervals import DAY, commonest_step, end_whole_days
from coblock.apps.tables.series.owners import Owners, tell_apart
from coblock.apps.tables.series.time_columns import find_times
from coblock.apps.tables.series.time_search import UnknownPeriod
from coblock.apps.tables.series.validity import Validity, drop_invalid
from coblock.extend import Bools, Floats, Ints, listing

ROLES = ("station", "date", "time", "parameter", "value", "latitude", "longitude")
_LARGEST = 1e100


class Reader:
    """After `sheets`, it holds what there is to say of the file."""

    def __init__(
        self, table: Table, name: str, target: str, ignore: tuple[str, ...], hints: Hints
    ) -> None:
        self._table, self._name, self._target, self._hints = table, name, target, hints
        self.ignored, self.read_as, self.unit = list[str](), "", ""
        self.in_a_row = 1  # times
        self._unwanted = ignore
        try:
            self._times = find_times(table, hints, need_dates=True)
        except UnknownPeriod as error:
            raise InputError(f"{error} Add a column of times of day.") from None
        stated = {column for role in ROLES for column in hints.positions(table, role)}
        spent = stated.union(self._times.spent if self._times else self._headed("time"))
        self._free = [column for column in range(len(table.names)) if column not in spent]
        self._validity = Validity(table, hints, self._free)
        self._use(self._validity.columns)
        self._codes: dict[str, dict[float, int]] = {}

    def sheets(self) -> list[Sheet]:
        table, hints = self._table, self._hints
        parameter, values = hints.position(table, "parameter"), hints.positions(table, "value")
        hours = self._columns_of_a_day(values)
        own = [c for c in self._headed(self._target) if parameter is None and c not in hours]
        if len(own) > 1:
            sheets = self._side_by_side(own)
        elif own:
            sheets = self._column_each(own[0])
        elif len(values) > 1 and not hours:
            sheets = self._station_each(values)
        elif parameter is None and len(values) == 1 and self._parameter(None) is None:
            sheets = self._column_each(values[0])
        else:
            sheets = self._row_each(parameter, hours or values)
        self._note_codes()
        self._validity.record()
        self.ignored += [
            table.names[c] for c in self._validity.columns if c in table.ledger.reasons
        ]
        return self._at_starts(sheets)

    def _column_each(self, target: int) -> list[Sheet]:
        table = self._table
        self._use([target])
        if bare_key(table.names[target]) in headings.VALUES:
            pollutants.require_one_parameter(table, self._free, target)
        measured = self._readings([target])
        owners, degrees = self._stations(measured, None)
        if (unit := headings.unit_column(table, self._free)) is not None:
            pollutants.require_one_unit(table, unit, target, measured[:, 0])
            if target < unit <= target + 2:
                self._take_unit(unit, ~np.isnan(measured[:, 0]))
        whole = self._sheet(measured[:, 0], self._free)
        self._describe(owners.describe(table, "station"), f"target {table.heading(target)}")
        return [
            replace(whole.rows(rows), name=name, place=self._place(degrees, rows)).in_order()
            for name, rows in station_names.rows_of(owners)
        ]

    def _station_each(self, columns: list[int]) -> list[Sheet]:
        """Each column is the target at the station that heads it. They share all others."""
        table, names = self._table, [self._table.names[column] for column in columns]
        values = self._readings(columns, "a station each")
        if self._times:
            whole, instants = Owners.read(table, [], ""), self._times.instants
            tell_apart(table, whole, "station", instants, values, self._free, lambda *_: False)
        table.ledger.warnings += alike_warnings(names, f"Among the stations of {table.path}")
        shared = self._sheet(values[:, 0], self._free)
        self._describe("a column a station")
        return [
            replace(shared, name=name, measured=own).in_order()
            for name, own in zip(names, values.T, strict=True)
        ]

    def _side_by_side(self, targets: list[int]) -> list[Sheet]:
        """As from UK-AIR: each station has a run of columns, with its name above the first."""
        table = self._table
        for row in table.above:
            starts = [column for column in self._free if column < len(row) and row[column]]
            runs = [range(*ends) for ends in pairwise([*starts, len(table.names)])]
            own = [[column for column in targets if column in run] for run in runs]
            names = {row[start] for start in starts}
            if len(names) == len(runs) and sum(len(c) == 1 for c in own) == len(targets):
                break
        else:
            return self._column_each(table.position(self._target))  # if one is spelt exactly so
        sheets = []
        for run, found in zip(runs, own, strict=True):
            if found:
                others = [column for column in self._free if column in run and column not in found]
                sheet = self._sheet(self._readings(found[:1], drops=False)[:, 0], others)
                place = places.stated_place(table, run)
                sheets.append(replace(sheet, name=row[run.start], place=place).in_order())
        names_above = [sheet.name for sheet in sheets]
        table.ledger.warnings += alike_warnings(names_above, f"Among the stations of {table.path}")
        self._describe("stations side by side", f"target {table.heading(targets[0])}")
        return sheets

    def _row_each(self, parameter: int | None, columns: list[int]) -> list[Sheet]:
        """`columns` hold a row's readings: one, or one for each interval of its day."""
        table, parameter = self._table, self._parameter(parameter)
        labels, series = [self._target], np.zeros(len(table), np.int64)
        if parameter is None and (
            len(columns) < 2
            or self._hints.positions(table, "parameter")
            or headings.parameter_columns(table, self._free)
        ):
            raise self._no_target()
        self._use(columns if parameter is None else [parameter, *columns])
        columns = columns or [pollutants.value_column(table, self._free, self._target)]
        self._use(columns)
        if parameter is not None:
            labels, series = self._series(parameter)
        if len(found := headings.matching(self._target, labels)) > 1:
            raise InputError(
                f"{table.path}: the target may be {listing(repr(labels[i]) for i in found)}. "
                f"Name one, as in --target {shlex.quote(labels[found[0]])}."
            )
        values = self._readings(columns, "readings", coded=False)
        for code, label in enumerate(labels):
            own = values[series == code]
            self._codes[label] = blank_codes(own, self._hints.missing)
            values[series == code] = own
        unwanted = {i for name in self._unwanted for i in headings.matching(name, labels)}
        self.ignored += [name for name in self._unwanted if headings.matching(name, labels)]
        others = {i: label for i, label in enumerate(labels) if i not in unwanted.union(found)}
        values[ignored := ~np.isin(series, [*found, *others])] = np.nan
        table.drop(ignored, "--ignore")
        owners, degrees = self._stations(values, series)
        if (unit := headings.unit_column(table, self._free)) is not None:
            self._take_unit(unit, series == found[0])
        self.ignored += [table.names[column] for column in self._free]
        offsets, sheets, idle = self._offsets(columns), [], []
        whole = self._sheet(values[:, 0], [])
        for name, rows in station_names.rows_of(owners):
            if (series[rows] == found[0]).any():
                own_rows = whole.rows(rows).spread_over(offsets, values[rows])
                sheet = pivot(own_rows, series[rows].repeat(offsets.size), found[0], others)
                sheets.append(replace(sheet, name=name, place=self._place(degrees, rows)))
            else:
                idle.append(name)
                table.drop(rows, "of a station without the target")
        if idle:
            table.ledger.notes.append(
                f"Left out, having no row of {labels[found[0]]}: {listing(idle)}."
            )
        kinds = ["day"] * (len(columns) > 1) + [
            table.heading(c) for c in {parameter} if c is not None
        ]
        span = " to ".join(dict.fromkeys(table.heading(columns[end]) for end in (0, -1)))
        self._describe(
            owners.describe(table, "station"),
            f"a row for each {' and '.join(kinds)}",
            f"target {labels[found[0]]!r} from {span}",
        )
        return sheets

    def _parameter(self, stated: int | None) -> int | None:
        return pollutants.parameter_column(self._table, self._free, self._target, stated)

    def _series(self, parameter: int) -> tuple[list[str], Ints]:
        table = self._table
        if self._times is None:
            raise InputError(
                f"{table.path} has a row for each {table.heading(parameter)}, and no dates to "
                "bring them together by. If a column holds them, give --column time=HEADING."
            )
        table.take([parameter], "the pollutant")
        table.check_names(parameter)
        return pollutants.series_of(table, self._free, parameter)

    def _columns_of_a_day(self, stated: list[int]) -> list[int]:
        """Those of a row's intervals, if each row is a whole day."""
        if self._times is None or (self._times.wall % DAY).any() or len(stated) == 1:
            return []
        for columns in families(self._table, stated or self._free):
            clocks = heading_times(self._table, columns)
            if clocks.max() <= DAY if clocks is not None else len(columns) in INTERVALS_A_DAY:
                return columns
        return []

    def _offsets(self, columns: list[int]) -> Ints:
        """The seconds from a row's time to each of its readings."""
        self.in_a_row = count = len(columns)
        clocks = heading_times(self._table, columns) if count > 1 else None
        if clocks is not None:
            return clocks
        # Numbered intervals are known by their starts, which `--times end` is not to move.
        return (np.arange(count) + (count > 1 and self._hints.times == "end")) * DAY // count

    def _at_starts(self, sheets: list[Sheet]) -> list[Sheet]:
        """Times stay as they are written, unless the user says that they are intervals' ends."""
        times, stated = self._times, self._hints.times
        steps = [np.diff(sheet.instants) for sheet in sheets if sheet.instants is not None]
        if times is None or stated == "start" or not any(own.size for own in steps):
            return sheets
        if stated:
            self._table.take(times.columns, "the time, moved to each interval's start")
            return [sheet.at_starts() for sheet in sheets]
        step = commonest_step(np.concatenate(steps))
        if times.ends or (times.ends is None and end_whole_days(times.wall, step)):
            advice = "it seems to be each interval's end, which --times end moves to the start"
            self._table.take(times.columns, f"the time as written ({advice})")
        return sheets

    def _take_unit(self, column: int, rows: Bools) -> None:
        labels, codes = self._table.categories(column, "")
        self.unit = next(filter(None, (labels[code] for code in np.unique(codes[rows]))), self.unit)
        self._table.take([column], "the unit")

    def _stations(self, values: Floats, series: Ints | None) -> tuple[Owners, Floats | None]:
        """Whose each row is, and its coordinates."""
        table, stated = self._table, self._hints.positions(self._table, "station")
        degrees, axes = self._coordinates()
        owners, named = station_names.by_headings(
            table, self._free, stated, self._name, series is not None
        )
        moves = degrees is not None and places.first_move(degrees, owners.codes)
        # With no names, places are the better clue to repeats.
        if self._times and (owners.columns or not moves):
            owners = tell_apart(
                table,
                owners,
                "station",
                self._times.instants,
                values,
                self._free + self._validity.columns,
                lambda _, c: c in named,
                series,
            )
        if degrees is not None:
            station_names.require_one_place(table, owners, degrees, axes, self._free)
        self._use(owners.columns + named)
        table.leave(named, "another name of the station")
        owners.record(table, "station")
        return replace(owners, names=[name or self._name for name in owners.names]), degrees

    def _coordinates(self) -> tuple[Floats | None, list[int]]:
        table, axes = self._table, []
        for axis in headings.AXES:
            column = self._hints.position(table, axis)
            column = headings.axis_column(table, self._free, axis) if column is None else column
            axes += [] if column is None else [column]
        self._use(axes)
        unwanted = [name for name in self._unwanted if set(self._headed(name)) & set(axes)]
        self.ignored += unwanted
        if usable := len(axes) == 2 and not unwanted:
            table.take(axes, "the place")
        return places.coordinates(table, axes, np.nan) if usable else None, axes

    def _place(self, degrees: Floats | None, rows: Ints) -> list[float] | None:
        if degrees is not None:
            return places.usual_place(degrees[rows])
        alone = rows.size == len(self._table)
        return places.stated_place(self._table, range(1, 99)) if alone else None

    def _sheet(self, measured: Floats, columns: list[int]) -> Sheet:
        table, times = self._table, self._times
        unwanted = {column: name for name in self._unwanted for column in self._headed(name)}
        self.ignored += [name for name in self._unwanted if self._headed(name)]
        numbers, texts = [], []
        for column in columns:
            heading = table.names[column]
            if column in unwanted:
                table.leave([column], "--ignore")
            elif headings.is_label(table, column) or table.is_empty(column):
                self.ignored.append(heading)
            elif table.is_numeric(column):
                numbers.append((heading, self._numbers([column], "covariates")[0][:, 0]))
            else:
                labels, codes = table.categories(column, "")
                if len({label.casefold() for label in labels}) > MOST_CATEGORIES:
                    self.ignored.append(heading)
                    table.leave([column], f"over {MOST_CATEGORIES} different texts")
                    continue
                table.take([column], "covariates of categories")
                gaps = np.array(list(map(table.is_gap, labels)))
                texts.append((heading, labels, np.where(gaps[codes], -1, codes)))
        wall, utc = (times.wall, times.utc) if times else (None, None)
        return Sheet(self._name, table.lines, wall, utc, measured, numbers, texts)

    def _readings(
        self, columns: list[int], use: str = "the target", coded: bool = True, drops: bool = True
    ) -> Floats:
        """With `drops`, a row counts as dropped if its flags rule out all that it has here."""
        values, invalid = self._numbers(columns, use, coded)
        self.unit = self._table.unit(columns[0])
        if drops:
            drop_invalid(self._table, invalid, values)
        return values

    def _numbers(self, columns: list[int], use: str, coded: bool = True) -> tuple[Floats, Bools]:
        """And which were flagged as invalid."""
        table, values = self._table, self._table.matrix(columns, np.nan)
        table.take(columns, use)
        invalid = self._validity.blank(columns, values)
        for column, own in zip(columns, values.T, strict=True):
            found = self._codes.setdefault(table.names[column], {})
            for code, count in blank_codes(own, self._hints.missing).items() if coded else ():
                found[code] = found.get(code, 0) + count
            table.require(~(np.abs(own) > _LARGEST), column, "is too large for a measurement")
        return values, invalid

    def _note_codes(self) -> None:
        total: dict[float, int] = {}
        for found in self._codes.values():
            total |= {code: total.get(code, 0) + count for code, count in found.items()}
        names = listing(name for name, found in self._codes.items() if found)
        where = f"{self._table.path} ({names})"
        self._table.ledger.notes += codes_note(total, where, self._hints.missing)

    def _headed(self, name: str) -> list[int]:
        forms = ([form(heading) for heading in self._table.names] for form in (key, bare_key))
        found = ([c for c, form in enumerate(own) if form == key(name)] for own in forms)
        return next(filter(None, found), [])

    def _use(self, columns: list[int]) -> None:
        self._free = [column for column in self._free if column not in columns]

    def _describe(self, whose: str, *others: str) -> None:
        times = self._times.describe(self._table) if self._times else "no dates"
        self.read_as = ", ".join([whose, times, *others, *self._hints.remarks(self._table)])

    def _no_target(self) -> InputError:
        table, target = self._table, self._target
        fault = f"{table.path} has no column {target!r}"
        stated = self._hints.positions(table, "parameter")
        for column in (stated or headings.parameter_columns(table, self._free))[:1]:
            labels = pollutants.series_of(table, self._free, column)[0]
            if len(labels) > 1 or not any(headings.mentions(n, target) for n in table.names):
                return InputError(
                    f"{fault}, and {table.heading(column)} holds only "
                    f"{listing(map(repr, labels), 12)}."
                )
        numeric = [table.names[column] for column in self._free if table.is_numeric(column)]
        if close := [name for name in numeric if headings.mentions(name, target)]:
            return InputError(f"{fault}. Did you mean --target {shlex.quote(close[0])}?")
        try:
            table.position(target)
        except InputError as error:
            return error
        return InputError(f"{fault} that holds readings.")
