"""From a table to each station's sheet, whether pollutants have a column each or a row each."""

import shlex
from dataclasses import replace
from itertools import pairwise

import numpy as np

from coblock import InputError
from coblock.apps.air.inputs import headings, places, station_names
from coblock.apps.air.inputs.sheet import Sheet, pivot
from coblock.apps.tables import Table
from coblock.apps.tables.names import bare_key, key
from coblock.apps.tables.series.gap_codes import blank_codes, codes_note
from coblock.apps.tables.series.hints import Hints, column_flag, where_flag
from coblock.apps.tables.series.owners import Owners, combined, tell_apart
from coblock.apps.tables.series.time_columns import UnknownPeriod, find_times
from coblock.extend import Floats, Ints, listing

ROLES = ("station", "date", "time", "parameter", "value", "latitude", "longitude")
_ROW_NUMBERS = {"", "#", "nr", "id", "index", "row", "unnamed0"}
_LARGEST = 1e100


class Reader:
    """After `sheets`, it holds what there is to say of the file."""

    def __init__(
        self, table: Table, name: str, target: str, ignore: tuple[str, ...], hints: Hints
    ) -> None:
        self._table, self._name, self._target, self._hints = table, name, target, hints
        self.notes, self.ignored, self.read_as = hints.notes(table), list[str](), ""
        self._unwanted = ignore
        try:
            self._times = find_times(table, hints, need_dates=True)
        except UnknownPeriod as error:
            raise InputError(f"{error} Add a column of times of day.") from None
        stated = {column for role in ROLES for column in hints.positions(table, role)}
        spent = stated.union(self._times.spent if self._times else self._headed("time"))
        self._free = [column for column in range(len(table.names)) if column not in spent]
        self._codes: dict[str, dict[float, int]] = {}

    def sheets(self) -> list[Sheet]:
        table, hints = self._table, self._hints
        parameter, value = hints.position(table, "parameter"), hints.position(table, "value")
        own = self._headed(self._target) if parameter is None else []
        if len(own) > 1:
            sheets = self._side_by_side(own)
        elif own:
            sheets = self._column_each(own[0])
        elif parameter is None and value is not None and self._parameter(None) is None:
            sheets = self._column_each(value)
        else:
            sheets = self._row_each(parameter, value)
        self._note_codes()
        return sheets

    def _column_each(self, target: int) -> list[Sheet]:
        table = self._table
        self._use([target])
        if bare_key(table.names[target]) in headings.VALUES:
            self._require_one_parameter(target)
        measured = self._numbers(target)
        owners, degrees = self._stations(measured, None)
        if (unit := headings.unit_column(table, self._free)) is not None:
            self._require_one_unit(unit, target, measured)
        whole = self._sheet(measured, self._free)
        self._describe(owners.describe(table, "station"), f"target {table.heading(target)}")
        return [
            replace(whole.rows(rows), name=name, place=self._place(degrees, rows)).in_order()
            for name, rows in station_names.rows_of(owners)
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
                sheet = self._sheet(self._numbers(found[0]), others)
                place = places.stated_place(table, run)
                sheets.append(replace(sheet, name=row[run.start], place=place).in_order())
        self._describe("stations side by side", f"target {table.heading(targets[0])}")
        return sheets

    def _row_each(self, parameter: int | None, value: int | None) -> list[Sheet]:
        table, times = self._table, self._times
        if (parameter := self._parameter(parameter)) is None:
            raise self._no_target()
        self._use([parameter])
        value = self._value_column() if value is None else value
        self._use([value])
        if times is None:
            raise InputError(
                f"{table.path} has a row for each {table.heading(parameter)}, and no dates to "
                "bring them together by. If a column holds them, give --column time=HEADING."
            )
        labels, series = self._series(parameter)
        if len(found := headings.matching(self._target, labels)) > 1:
            raise InputError(
                f"{table.path}: the target may be {listing(repr(labels[i]) for i in found)}. "
                f"Name one, as in --target {shlex.quote(labels[found[0]])}."
            )
        values = self._numbers(value, coded=False)
        for code, label in enumerate(labels):
            own = values[series == code]
            self._codes[label] = blank_codes(own, self._hints.missing)
            values[series == code] = own
        unwanted = {i for name in self._unwanted for i in headings.matching(name, labels)}
        self.ignored += [name for name in self._unwanted if headings.matching(name, labels)]
        others = {i: label for i, label in enumerate(labels) if i not in unwanted.union(found)}
        values[~np.isin(series, [*found, *others])] = np.nan
        owners, degrees = self._stations(values, series)
        self.ignored += [table.names[column] for column in self._free]
        whole, sheets, idle = self._sheet(values, []), [], []
        for name, rows in station_names.rows_of(owners):
            if (series[rows] == found[0]).any():
                sheet = pivot(whole.rows(rows), series[rows], found[0], others)
                sheets.append(replace(sheet, name=name, place=self._place(degrees, rows)))
            else:
                idle.append(name)
        if idle:
            self.notes.append(f"Left out, having no row of {labels[found[0]]}: {listing(idle)}.")
        self._describe(
            owners.describe(table, "station"),
            f"a row for each {table.heading(parameter)}",
            f"target {labels[found[0]]!r} from {table.heading(value)}",
        )
        return sheets

    def _parameter(self, stated: int | None) -> int | None:
        """The column that holds the target's name."""
        table = self._table
        texts = [column for column in self._free if not table.is_numeric(column)]
        named = headings.parameter_columns(table, self._free)
        for column in named + texts if stated is None else [stated]:
            labels = self._series(column)[0] if column in named or stated is not None else []
            exact = key(self._target) in map(bare_key, table.categories(column, "")[0])
            if exact or headings.matching(self._target, labels):
                return column
        return None

    def _series(self, parameter: int) -> tuple[list[str], Ints]:
        """What each row measures. One pollutant in two units is two series."""
        table = self._table
        labels, codes = table.categories(parameter, "")
        if (unit := headings.unit_column(table, self._free)) is None:
            return labels, codes
        units, spelt = table.categories(unit, "")
        forms = np.unique(list(map(_unit_form, units)), return_inverse=True)[1][spelt]
        stated = np.array(list(map(bool, units)))[spelt]
        for code in range(len(labels)):  # a gap may come without its unit
            own = codes == code
            forms[own & ~stated] = forms[own & stated][0] if (own & stated).any() else 0
        _, first, series = np.unique(combined(codes, forms), return_index=True, return_inverse=True)
        mixed = np.bincount(codes[first]) > 1
        names = [labels[codes[r]] + f" ({units[spelt[r]]})" * int(mixed[codes[r]]) for r in first]
        return names, series

    def _value_column(self) -> int:
        table = self._table
        if (named := headings.value_column(table, self._free)) is not None:
            return named
        taken = [headings.axis_column(table, self._free, axis) for axis in headings.AXES]
        taken += headings.station_columns(table, self._free)
        numeric = [c for c in self._free if c not in taken and table.is_numeric(c)]
        numeric = [c for c in numeric if table.sample(c) and not self._is_no_covariate(c)]
        if len(numeric) == 1:
            return numeric[0]
        fault = f"{table.path} has rows of {self._target}, but no one column of readings"
        if not numeric or len(numeric) >= 24:
            raise InputError(f"{fault}. Give each station and time a row of its own.")
        raise InputError(
            f"{fault}: they may be {listing(map(table.heading, numeric))}. Name it, as in "
            f"{column_flag(table, 'value', numeric[0])}."
        )

    def _require_one_parameter(self, target: int) -> None:
        table = self._table
        for column in headings.parameter_columns(table, self._free)[:1]:
            if len(labels := self._series(column)[0]) > 1:
                raise InputError(
                    f"{table.path}: {table.heading(target)} mixes {listing(map(repr, labels))}, "
                    f"as {table.heading(column)} says. Name one as the target, as in "
                    f"--target {shlex.quote(labels[0])}."
                )

    def _require_one_unit(self, unit: int, target: int, measured: Floats) -> None:
        table = self._table
        if not target < unit <= target + 2:  # it is some other column's
            return
        labels, codes = table.categories(unit, "")
        used = [labels[code] for code in np.unique(codes[~np.isnan(measured)])]
        if len(forms := {_unit_form(text): text for text in used if text}) > 1:
            first, *_ = units = list(forms.values())
            raise InputError(
                f"{table.path}: {table.heading(target)} comes in {listing(map(repr, units))}. "
                f"Convert them, or take one with {where_flag(table, unit, first)}."
            )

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
            instants, readings = self._times.instants, values[:, None]
            owners = tell_apart(
                table,
                owners,
                "station",
                instants,
                readings,
                self._free,
                lambda _, c: c in named,
                series,
            )
        if degrees is not None:
            station_names.require_one_place(table, owners, degrees, axes, self._free)
        self._use(owners.columns + named)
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
        usable = len(axes) == 2 and not unwanted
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
                continue
            if self._is_no_covariate(column):
                self.ignored.append(heading)
            elif table.is_numeric(column):
                numbers.append((heading, self._numbers(column)))
            else:
                labels, codes = table.categories(column, "")
                gaps = np.array(list(map(table.is_gap, labels)))
                texts.append((heading, labels, np.where(gaps[codes], -1, codes)))
        wall, utc = (times.wall, times.utc) if times else (None, None)
        return Sheet(self._name, table.lines, wall, utc, measured, numbers, texts)

    def _is_no_covariate(self, column: int) -> bool:
        table = self._table
        form = bare_key(table.names[column])
        if form in _ROW_NUMBERS or headings.is_about_readings(table.names[column]):
            return True
        if not table.is_numeric(column):
            return False
        steps = np.diff(table.numbers(column, np.nan))
        if form == "no":  # a row's number, or nitric oxide
            return bool((steps >= 1).mean() > 0.9) if steps.size else True
        return len(table) > 24 and bool((steps == 1).all())

    def _numbers(self, column: int, coded: bool = True) -> Floats:
        values = self._table.numbers(column, np.nan)
        if coded:
            found = self._codes.setdefault(self._table.names[column], {})
            for code, count in blank_codes(values, self._hints.missing).items():
                found[code] = found.get(code, 0) + count
        self._table.require(~(np.abs(values) > _LARGEST), column, "is too large for a measurement")
        return values

    def _note_codes(self) -> None:
        total: dict[float, int] = {}
        for found in self._codes.values():
            total |= {code: total.get(code, 0) + count for code, count in found.items()}
        names = listing(name for name, found in self._codes.items() if found)
        self.notes += codes_note(total, f"{self._table.path} ({names})", self._hints.missing)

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
            labels = self._series(column)[0]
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


def _unit_form(unit: str) -> str:
    return key(unit).replace("μ", "u")
