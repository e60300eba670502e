"""A PyPSA network's tables and series: from CSV files, netCDF, or the object.

Every table, column and series is found, whether the model knows it or not. Rows have no key for a
value that is empty or left at its default. A piecewise attribute is a list of points, under its
name and `_curve`.
"""

import csv
import io
import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from coblock import InputError
from coblock.apps.grid.readers.pypsa.attributes import RESULTS
from coblock.apps.grid.readers.records import Record
from coblock.extend import read_text

_LIMIT_BYTES = 2**30
TEXT = re.compile(r"name|bus\d*|type|carrier|control|model")
_RESULT = re.compile("|".join(RESULTS.split()))
_NO_COMPONENTS = ("network", "snapshots", "investment_periods")
_SCENARIOS = "it has scenarios: give the network of one"


@dataclass(frozen=True)
class Series:
    table: str
    key: str
    names: list[str]
    at: Callable[[int], Sequence[Any]]  # the values at a snapshot, in the order of `names`


@dataclass
class Components:
    static: dict[str, list[Record]] = field(default_factory=dict)
    series: list[Series] = field(default_factory=list)
    # Each has a `name`, and may have an investment `period` and weights such as `objective`.
    snapshots: list[Record] = field(default_factory=lambda: [{"name": "now"}])
    strays: list[str] = field(default_factory=list)  # what belongs to no table

    def at(self, snapshot: int) -> dict[str, list[Record]]:
        """The tables, with the series' values in place of the static ones."""
        tables = defaultdict(list, {t: list(map(dict, rows)) for t, rows in self.static.items()})
        for own in self.series:
            _set_column(tables[own.table], own.key, own.names, own.at(snapshot))
        return tables

    def add_curves(self, table: str, key: str, curves: dict[str, Iterable[Any]]) -> None:
        for row in self.static.get(table, ()):
            points = ([_cell("", own) for own in point] for point in curves.get(row["name"], ()))
            if whole := [point for point in points if None not in point]:
                row[f"{key}_curve"] = whole


def from_folder(folder: Path) -> Components:
    if (folder / "scenarios.csv").exists():
        raise ValueError(_SCENARIOS)
    found, files = Components(), {path.stem: path for path in sorted(folder.glob("*.csv"))}
    for name, path in files.items():
        if "-" not in name and name not in _NO_COMPONENTS:
            found.static[name] = _csv_rows(path)
    if "snapshots" in files and (rows := _csv_rows(files["snapshots"])):
        found.snapshots = list(map(_named_snapshot, rows))
    for name, path in files.items():
        table, _, key = name.partition("-")
        if key and table not in found.static:
            found.strays.append(path.name)
        elif key.endswith("-pw"):
            found.add_curves(table, key[:-3], _csv_curves(_csv_lines(path), key[:-3]))
        elif key and not _RESULT.fullmatch(key) and len(lines := _csv_lines(path)) > 1:
            if len(lines) - 1 < len(found.snapshots):
                raise ValueError(f"{path.name} has fewer rows than there are snapshots")
            found.series.append(Series(table, key, lines[0][1:], partial(_csv_values, lines)))
    return found


def from_netcdf(path: Path) -> Components:
    if not find_spec("xarray") or not find_spec("netCDF4"):
        raise InputError(f"Reading {path} needs PyPSA's own packages: pip install pypsa")
    import xarray

    with xarray.open_dataset(path.resolve(), engine="netcdf4") as dataset:
        return _from_dataset(dataset)


def from_network(network: Any) -> Components:
    log = logging.getLogger("pypsa.network.io")
    level = log.level
    log.setLevel(logging.WARNING)  # it would announce an export
    try:
        found = _from_dataset(network.export_to_netcdf())
    finally:
        log.setLevel(level)
    # That export cuts all curves to the length of the first table's, so they are taken again.
    for table in (name for name, rows in found.static.items() if _has_curves(rows)):
        for key, frame in network.components[table].piecewise.items():
            lines = list(csv.reader(io.StringIO(frame.to_csv())))
            found.add_curves(table, key, _csv_curves(lines, key) if len(frame) else {})
    return found


def _has_curves(rows: list[Record]) -> bool:
    return any(key.endswith("_curve") for row in rows for key in row)


@cache
def standard_types(table: str) -> list[Record]:
    """PyPSA's own, which it leaves out of what it writes. None if it is not installed."""
    package = find_spec("pypsa")
    if not package or not package.origin:
        return []
    path = Path(package.origin).parent / "data" / "standard_types" / f"{table}.csv"
    return _csv_rows(path) if path.exists() else []


def _from_dataset(dataset: Any) -> Components:
    if "scenario" in dataset.dims:
        raise ValueError(_SCENARIOS)
    found = Components()
    for index in dataset.coords:
        if index.endswith("_i") and not re.search("_t_|_pw_", index):
            found.static[index[:-2]] = [{"name": name} for name in _names(dataset[index])]
    if dataset.sizes.get("snapshots"):
        found.snapshots = [{"name": name} for name in _names(dataset["snapshots"])]
    for variable, array in dataset.data_vars.items():
        parts = re.fullmatch("(.+?)_(t|pw)_(.+)", variable)
        if array.dims == ("snapshots",):
            key = variable.removeprefix("snapshots_")
            values = _names(array) if array.dtype.kind == "M" else array.values.tolist()
            for row, value in zip(found.snapshots, values, strict=True):
                row[key] = value
        elif array.ndim == 1 and (table := array.dims[0][:-2]) in found.static:
            key, rows = variable.removeprefix(f"{table}_"), found.static[table]
            _set_column(rows, key, [row["name"] for row in rows], array.values.tolist())
        elif parts and parts[1] in found.static and f"{variable}_i" in array.dims:
            (table, kind, key), names = parts.groups(), _names(dataset[f"{variable}_i"])
            if kind == "pw":
                last = f"{variable}_attr_i"
                order = sorted(_names(dataset[last]), key=lambda own: own == key)
                points = array.sel({last: order}).transpose(f"{variable}_i", ..., last).values
                found.add_curves(table, key, dict(zip(names, points.tolist(), strict=True)))
            elif not _RESULT.fullmatch(key):
                values = array.transpose("snapshots", ...).values
                found.series.append(Series(table, key, names, partial(_array_values, values)))
        elif array.dims != ("investment_periods",):
            found.strays.append(variable)
    found.snapshots = list(map(_named_snapshot, found.snapshots))
    return found


def _names(index: Any) -> list[str]:
    values = index.values
    if values.dtype.kind == "M":
        return [str(time).replace("T", " ") for time in values.astype("datetime64[s]")]
    return [str(name) for name in values.tolist()]


def _named_snapshot(row: Record) -> Record:
    name = row.get("snapshot", row.get("timestep", row["name"]))
    return row | {"name": f"{name:.15g}" if isinstance(name, float) else str(name)}


def _array_values(values: Any, snapshot: int) -> Any:
    return values[snapshot].tolist()


def _set_column(rows: list[Record], key: str, names: list[str], values: Sequence[Any]) -> None:
    by_name = {row["name"]: row for row in rows}
    for name, value in zip(names, values, strict=True):
        if name in by_name and (cell := _cell(key, value)) is not None:
            by_name[name][key] = cell


def _csv_lines(path: Path) -> list[list[str]]:
    text = read_text(path, limit_bytes=_LIMIT_BYTES)
    lines = [line for line in csv.reader(io.StringIO(text)) if any(line)]
    for number, line in enumerate(lines[1:], 2):
        if len(line) != len(lines[0]):
            raise InputError(
                f"{path}, row {number} has {len(line)} cells for {len(lines[0])} columns."
            )
    return lines


def _csv_values(lines: list[list[str]], snapshot: int) -> list[str]:
    return lines[1 + snapshot][1:]


def _csv_curves(lines: list[list[str]], key: str) -> dict[str, Iterable[Any]]:
    """Each curve has two columns, under its component's name and an attribute."""
    columns: dict[str, list[Sequence[str]]] = defaultdict(list)
    for name, attribute, *values in list(zip(*lines, strict=True))[1:]:
        columns[name].insert(attribute == key, values)
    return {name: zip(*pair, strict=True) for name, pair in columns.items()}


def _csv_rows(path: Path) -> list[Record]:
    lines, rows = _csv_lines(path), []
    for line in lines[1:]:
        cells = {key: _cell(key, text) for key, text in zip(lines[0], line, strict=True) if key}
        if lines[0][0] != "period":  # the first column names the row
            cells.pop(lines[0][0], None)
        rows.append({k: cell for k, cell in cells.items() if cell is not None} | {"name": line[0]})
    return rows


def _cell(key: str, value: Any) -> Any:
    if value is None or value == "" or value != value:
        return None
    if TEXT.fullmatch(key):
        return str(value)
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    try:
        number = float(value)
    except (TypeError, ValueError):
        return value
    return number if number == number else None
