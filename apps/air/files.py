"""A station's file, and the file of coordinates."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.air import covariates as made
from coblock.apps.air.record import Record, split
from coblock.apps.tables import Table, read_table
from coblock.apps.tables.layout import bare_key
from coblock.apps.tables.numbers import is_gap
from coblock.apps.tables.times import parse_clock
from coblock.extend import Floats, Ints

_PLACE = {"latitude": ["lat"], "longitude": ["lon", "lng", "long"]}
_STATION = ["site", "station_name", "station_id", "site_name", "site_id"]
_TIME = ["datetime", "time", "time_stamp", "datetime_local", "datetime_utc"]
_DATE_PARTS = {"year": (1900, 2200), "month": (1, 12), "day": (1, 31)}
_CLOCK_PARTS = {"hour": (24, 3600), "minute": (59, 60)}
_ROW_NUMBERS = {"", "#", "no", "nr", "id", "index", "row", "unnamed0"}
_BEARINGS = {"wd", "wdir", "winddir", "winddirection", "winddeg"}
_LARGEST = 1e100


@dataclass(frozen=True)
class Task:
    """How every station is to read its file."""

    target: str
    ignore: tuple[str, ...]
    holdout: float
    test_from: int | None


def read_records(name: str, path: Path, task: Task) -> list[Record]:
    """One for the file, or one for each name in its `station` column."""
    aliases = {**_PLACE, "station": _STATION, "timestamp": _TIME}
    table = read_table(path, [task.target], aliases=aliases)
    measured = _numbers(table, task.target)
    time, spent = _times(table)
    if time is None and task.test_from is not None:
        raise InputError(f"{path} has no column of times, so it cannot be split at a date.")
    spent += [task.target, "station", *_PLACE]
    skipped = {table.position(column) for column in (*spent, *task.ignore) if column in table}
    columns = [i for i in range(len(table.names)) if i not in skipped]
    numeric = {i: _numbers(table, i) for i in columns if table.is_numeric(i)}
    texts = {i: table.categories(i, "") for i in columns if i not in numeric}
    place = _coordinates(table, np.nan) if any(axis in table for axis in _PLACE) else None

    names, station = table.categories("station", name)
    records = []
    for number, label in enumerate(names):
        rows = np.flatnonzero(station == number)
        if time is not None:
            rows = rows[np.argsort(time[rows], kind="stable")]
        own_time = None if time is None else time[rows]
        plain, unscaled, gaps, ignored = _covariates(table, rows, numeric, texts)
        unscaled |= {} if own_time is None else made.calendar(own_time)
        located = place is not None and not np.isnan(place[rows]).all(axis=0).any()
        records.append(
            Record(
                name=label[:100],
                target=task.target,
                time=own_time,
                lines=table.lines[rows],
                measured=measured[rows],
                parts=split(measured[rows], own_time, task.holdout, task.test_from),
                covariates=plain | unscaled,
                unscaled=list(unscaled),
                place=np.nanmedian(place[rows], 0).tolist()
                if place is not None and located
                else None,
                filled_covariates=gaps,
                ignored=ignored + [column for column in task.ignore if column in table],
            )
        )
    return records


def read_places(path: Path) -> dict[str, list[float]]:
    aliases = {**_PLACE, "station": [*_STATION, "name", "id"]}
    table = read_table(path, ["station", *_PLACE], aliases=aliases)
    names, codes = table.categories("station")
    table.require(codes == np.arange(len(table)), "station", "is listed twice")
    return dict(zip(names, _coordinates(table, None).tolist(), strict=True))


def _coordinates(table: Table, default: float | None) -> Floats:
    degrees = table.matrix([table.position(axis) for axis in _PLACE], default)
    for axis, values, most in zip(_PLACE, degrees.T, (90, 360), strict=True):
        table.require(~(np.abs(values) > most), axis, f"is no {axis} in degrees")
    return degrees


def _numbers(table: Table, column: str | int) -> Floats:
    values = table.numbers(column, np.nan)
    table.require(~(np.abs(values) > _LARGEST), column, "is too large for a measurement")
    return values


def _covariates(
    table: Table,
    rows: Ints,
    numeric: dict[int, Floats],
    texts: dict[int, tuple[list[str], Ints]],
) -> tuple[dict[str, Floats], dict[str, Floats], int, list[str]]:
    """Those to scale and those not to, the count of gaps in them, and the columns left out."""
    plain: dict[str, Floats] = {}
    unscaled: dict[str, Floats] = {}
    gaps, ignored = 0, []
    for column in sorted(numeric | texts):
        heading = table.names[column]
        name, form = made.covariate_name(heading), bare_key(heading)
        if column in texts:
            spelt, codes = texts[column]
            labels = [None if is_gap(label) else label.casefold() for label in spelt]
            if form in _ROW_NUMBERS or len(set(labels)) > made.MOST_CATEGORIES:
                ignored.append(heading)
                continue
            found = made.indicators(name, labels, codes[rows])
            unscaled |= {label: values for label, values in found.items() if values.any()}
            gaps += int(np.array([label is None for label in labels])[codes[rows]].sum())
            continue
        values = numeric[column][rows]
        counts_rows = len(table) > 24 and (np.diff(numeric[column]) == 1).all()
        if form in _ROW_NUMBERS or counts_rows or np.isnan(values).all():
            ignored.append(heading)
            continue
        if name in plain:
            raise InputError(f"{table.path} has two columns headed {heading!r}. Keep one.")
        gaps += int(np.isnan(values).sum())
        if form in _BEARINGS:
            unscaled |= made.circular(name, values / 360)
        else:
            plain[name] = made.bridged(values)
    return plain, unscaled, gaps, list(filter(None, ignored))


def _times(table: Table) -> tuple[Ints | None, list[str]]:
    """The rows' times in seconds, if the file gives them, and the columns that this used up."""
    spent = ["timestamp", "date", *_DATE_PARTS, *_CLOCK_PARTS]
    dated = "date" in table or all(part in table for part in _DATE_PARTS)
    if "timestamp" in table:
        stamps = table.categories("timestamp")[0]
        if table.is_numeric("timestamp") and np.abs(table.numbers("timestamp")).min() < 20_000:
            return None, ["timestamp"]  # a count of steps
        if not dated or max(map(len, stamps)) > len("12:00:00 PM"):
            return table.times("timestamp").astype(np.int64), spent
    if not dated:
        return None, []
    time = table.times("date").astype(np.int64) if "date" in table else _dates(table)
    if "timestamp" in table:
        clocks, codes = table.parsed("timestamp", parse_clock)
        return time + np.array([clock.total_seconds() for clock in clocks], int)[codes], spent
    if not (time % made.DAY).any():
        for part, (most, seconds) in _CLOCK_PARTS.items():
            time += _whole(table, part, 0, most) * seconds if part in table else 0
    return time, spent


def _dates(table: Table) -> Ints:
    year, month, day = (_whole(table, part, *bounds) for part, bounds in _DATE_PARTS.items())
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    table.require(dates.astype("datetime64[M]") == months, "day", "is not a day of that month")
    days: Ints = dates.astype(np.int64)
    return days * made.DAY


def _whole(table: Table, column: str, least: int, most: int) -> Ints:
    values = table.integers(column)
    table.require((least <= values) & (values <= most), column, f"is not from {least} to {most}")
    return values
