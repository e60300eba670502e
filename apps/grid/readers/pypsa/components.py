"""A PyPSA network's components at its first snapshot: from CSV files, netCDF, or the object.

Rows have no key for a value that is empty or left at its default.
"""

import csv
import io
import logging
from collections import defaultdict
from dataclasses import dataclass, field
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

from coblock import InputError
from coblock.apps.grid.readers.records import Record
from coblock.extend import read_text

_LIMIT_BYTES = 2**30
_TEXT = ("name", "bus", "bus0", "bus1", "bus2", "type", "carrier", "control", "model")
# Those that are read whole, and those that are only noted.
_READ = (
    "buses generators loads lines transformers links shunt_impedances storage_units stores "
    "line_types transformer_types"
)
NOTED = ("global_constraints", "processes")
_SERIES = (
    "p p0 p_set q_set p_min_pu p_max_pu s_max_pu marginal_cost marginal_cost_quadratic "
    "efficiency v_mag_pu_set phase_shift"
)


@dataclass
class Components:
    tables: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    snapshots: int = 1

    def set_column(self, table: str, key: str, names: list[Any], values: list[Any]) -> None:
        rows = {row["name"]: row for row in self.tables[table]}
        for name, value in zip(names, values, strict=True):
            if str(name) in rows and (cell := _cell(key, value)) is not None:
                rows[str(name)][key] = cell


def from_folder(folder: Path) -> Components:
    found = Components()
    for table in (*_READ.split(), *NOTED):
        found.tables[table] = _csv_rows(folder / f"{table}.csv")
        for key in _SERIES.split():
            if len(lines := _csv_lines(folder / f"{table}-{key}.csv", 2)) == 2:
                found.set_column(table, key, lines[0][1:], lines[1][1:])
    found.snapshots = len(_csv_lines(folder / "snapshots.csv")) - 1
    if (folder / "scenarios.csv").exists():
        raise ValueError("it has scenarios: give the network of one")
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
        return _from_dataset(network.export_to_netcdf())
    finally:
        log.setLevel(level)


def standard_types(table: str) -> list[Record]:
    """PyPSA's own, which it leaves out of what it writes. None if it is not installed."""
    package = find_spec("pypsa")
    if not package or not package.origin:
        return []
    return _csv_rows(Path(package.origin).parent / "data" / "standard_types" / f"{table}.csv")


def _from_dataset(dataset: Any) -> Components:
    if "scenario" in dataset.dims:
        raise ValueError("it has scenarios: give the network of one")
    found = Components(snapshots=dataset.sizes.get("snapshots", 1))
    for table in (*_READ.split(), *NOTED):
        if f"{table}_i" not in dataset.coords:
            continue
        names = dataset[f"{table}_i"].values.tolist()
        found.tables[table] = [{"name": str(name)} for name in names]
        for variable, array in dataset.data_vars.items():
            if array.dims == (f"{table}_i",):
                found.set_column(
                    table, variable.removeprefix(f"{table}_"), names, array.values.tolist()
                )
        for key in _SERIES.split():
            if (variable := f"{table}_t_{key}") in dataset:
                first = dataset[variable].isel(snapshots=0).values.tolist()
                found.set_column(table, key, dataset[f"{variable}_i"].values.tolist(), first)
    return found


def _csv_lines(path: Path, most: int | None = None) -> list[list[str]]:
    if not path.exists():
        return []
    lines = filter(None, csv.reader(io.StringIO(read_text(path, limit_bytes=_LIMIT_BYTES))))
    return list(islice(lines, most))


def _csv_rows(path: Path) -> list[Record]:
    lines, rows = _csv_lines(path), []
    for number, line in enumerate(lines[1:], 2):
        if len(line) != len(lines[0]):
            raise InputError(
                f"{path}, row {number} has {len(line)} cells for {len(lines[0])} columns."
            )
        cells = {key: _cell(key, text) for key, text in zip(lines[0][1:], line[1:], strict=True)}
        rows.append(
            {key: cell for key, cell in cells.items() if cell is not None} | {"name": line[0]}
        )
    return rows


def _cell(key: str, value: Any) -> Any:
    if value is None or value == "" or value != value:
        return None
    if key in _TEXT:
        return str(value)
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    try:
        number = float(value)
    except (TypeError, ValueError):
        return value
    return number if number == number else None
