"""Measurement tables: one for the whole grid, or a folder with one for each area."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.estimation.meters import KINDS, P_FLOW, VM, Meters, default_names, units
from coblock.apps.estimation.pandapower_table import is_pandapowers, read_pandapower
from coblock.apps.grid import columns as col
from coblock.apps.grid.ac import AcGrid, positions
from coblock.apps.tables import Table, read_table
from coblock.extend import Bools, Ints
from coblock.protocols.errors import listing, suggestion

_ALIASES = {
    "type": ["kind", "measurement_type"],
    "bus": ["from", "from_bus"],
    "to": ["to_bus"],
    "sigma": ["std_dev", "std", "σ"],
    "name": ["meter", "id"],
}
_SPELLINGS = {kind.replace("_", ""): code for code, kind in enumerate(KINDS)}
_SPELLINGS |= {"angle": 0, "v": 1, "pinj": 2, "qinj": 3, "pinjection": 2, "qinjection": 3}
_AREA_FILE = re.compile(r"(?:area[-_ ]?)?(\d{1,9})\.(?:csv|tsv|txt|xlsx)(?:\.gz)?", re.IGNORECASE)
_SMALLEST_SIGMA, _LARGEST_NUMBER = 1e-9, 1e9  # per unit


def area_files(folder: Path, areas: list[int]) -> dict[int, Path]:
    """Each area's table, found by name alone."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from None
    files: dict[int, Path] = {}
    for path in paths:
        if match := _AREA_FILE.fullmatch(path.name):
            area = int(match[1])
            if area not in areas:
                raise InputError(f"{path}: there is no area {area}, only {listing(areas, 12)}.")
            if files.setdefault(area, path) != path:
                raise InputError(f"{files[area]} and {path} are both for area {area}: keep one.")
    if missing := [f"area-{area}.csv" for area in areas if area not in files]:
        raise InputError(f"{folder} needs a table for each area, and lacks {listing(missing)}.")
    return files


def read_meters(
    path: Path, grid: AcGrid, areas: Ints, area: int | None = None
) -> tuple[Meters, list[tuple[str, str]]]:
    """All rows, also those on elements out of service, and lines for the summary.

    With `area`, they must be that area's.
    """
    table = read_table(
        path, ["type", "value", "sigma"], optional=["to", "branch", "name"], aliases=_ALIASES
    )
    if foreign := is_pandapowers(table):
        table, meters, lines = read_pandapower(table, grid.case)
    else:
        meters, lines = _own_format(table, grid), []
    if area is not None:
        at = positions(grid.network.numbers, meters.bus)
        for row in np.flatnonzero((at >= 0) & (areas[at] != area)).tolist():
            problem = f"lies in area {areas[at[row]]}, not in area {area}"
            raise table.error(row, "element" if foreign else "bus", problem)
    _check_numbers(table, meters, grid.case.base_mva)
    given = zip(table.text("name", ""), meters.names, strict=True)
    return replace(meters, names=[own or default for own, default in given]), lines


def _own_format(table: Table, grid: AcGrid) -> Meters:
    kind, bus = _kinds(table), table.integers("bus")
    table.require(
        np.isin(bus, grid.case.bus[:, col.BUS_I]), "bus", f"is no bus of {grid.case.name}"
    )
    to, branch = _branches(table, grid, kind >= P_FLOW, bus)
    names = default_names(kind, bus, to, branch)
    value, sigma = table.numbers("value"), table.numbers("sigma")
    return Meters(names, np.arange(len(table)), kind, bus, to, branch, value, sigma)


def _check_numbers(table: Table, meters: Meters, base_mva: float) -> None:
    kind, value, sigma = meters.kind, meters.value, meters.sigma
    unit = units(kind, base_mva)
    table.require(sigma > 0, "sigma", "is not positive: give an exact meter a small sigma")
    table.require(sigma >= _SMALLEST_SIGMA * unit, "sigma", "is under 1e-9 per unit")
    for column, numbers in (("value", value), ("sigma", sigma)):
        table.require(np.abs(numbers) <= _LARGEST_NUMBER * unit, column, "is over 1e9 per unit")
    if (kind == VM).any() and np.median(value[kind == VM]) > 2:
        table.require((kind != VM) | (value <= 2), "value", "is not in per unit, as vm must be")


def _kinds(table: Table) -> Ints:
    labels, codes = table.categories("type")
    kinds = [_SPELLINGS.get(re.sub(r"[-_\s]", "", label.lower()), -1) for label in labels]
    if -1 in kinds:
        code = kinds.index(-1)
        problem = f"is no type of meter.{suggestion(labels[code], KINDS)}"
        raise table.error(int(np.argmax(codes == code)), "type", problem)
    return np.array(kinds, np.int64)[codes]


def _branches(table: Table, grid: AcGrid, flows: Bools, bus: Ints) -> tuple[Ints, Ints]:
    """A flow names its far bus, its branch, or both; this fills in the other."""
    to, branch = table.integers("to", 0), table.integers("branch", 0)
    for column, given in (("to", to), ("branch", branch)):
        table.require(flows | (given == 0), column, "goes only with the types p_flow and q_flow")
    ends = grid.case.branch[:, [col.F_BUS, col.T_BUS]].astype(np.int64).tolist()
    table.require((branch >= 0) & (branch <= len(ends)), "branch", f"is not from 1 to {len(ends)}")
    between, in_service = defaultdict(list), set(grid.network.branches.tolist())
    for number, pair in enumerate(ends, 1):
        between[frozenset(pair)].append(number)
    for row in np.flatnonzero(flows).tolist():
        near = int(bus[row])
        if not branch[row]:
            if not to[row]:
                raise table.error(row, None, "a flow needs its far bus in 'to', or its 'branch'")
            joining = between[frozenset((near, int(to[row])))]
            if not joining:
                raise table.error(row, "to", f"is not joined to bus {near} by a branch")
            if len(live := [number for number in joining if number in in_service]) > 1:
                problem = f"is joined to bus {near} by branches {listing(live)}"
                raise table.error(row, "to", f"{problem}: say which in a column 'branch'")
            branch[row] = (live or joining)[0]
        first, second = ends[branch[row] - 1]
        far = first + second - near
        if near not in (first, second) or to[row] not in (0, far):
            raise table.error(row, "branch", f"joins buses {first} and {second}, unlike this meter")
        to[row] = far
    return to, branch
