"""Measurement tables: one for the whole grid, or a folder with one for each area."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from coblock import InputError
from coblock.apps.estimation.inputs.pandapower_table import is_pandapowers, read_pandapower
from coblock.apps.estimation.model.meters import (
    KINDS,
    P_FLOW,
    VM,
    Meters,
    default_names,
    in_service,
    units,
)
from coblock.apps.grid import Case
from coblock.apps.grid import columns as col
from coblock.apps.grid.ac import AcGrid, positions
from coblock.apps.grid.lookup import buses_in_column, rows_in_column
from coblock.apps.tables import Account, Named, Source, Table, read_table
from coblock.extend import Bools, Ints, listing, suggestion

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
_RESULTS = ("area", "estimate", "score", "suspect", "rival", "critical")
_SMALLEST_SIGMA, _LARGEST_NUMBER = 1e-9, 1e9  # per unit


def area_files(folder: Path, areas: list[int]) -> dict[int, Source]:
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
    return dict(files)


def area_frames(given: Mapping[Any, Source], areas: list[int]) -> dict[int, Source]:
    if sorted(map(str, given)) != sorted(map(str, areas)):
        raise InputError(
            f"measurements needs a table for each of the areas {listing(areas, 12)}, and has "
            f"them for {listing(given, 12) or 'none'}."
        )
    return {
        int(area): own if isinstance(own, str | os.PathLike | Named) else Named(f"area {area}", own)
        for area, own in given.items()
    }


def read_meters(
    path: Source, grid: AcGrid, areas: Ints, area: int | None = None
) -> tuple[Meters, list[tuple[str, str]], Account]:
    """All rows, also those on elements out of service; lines for the summary; and the account.

    With `area`, they must be that area's.
    """
    table = read_table(
        path, ["type", "value", "sigma"], optional=["to", "branch", "name"], aliases=_ALIASES
    )
    if foreign := is_pandapowers(table):
        table, meters, lines = read_pandapower(table, grid.case)
    else:
        meters, lines = _own_format(table, grid), []
        if all(name in table for name in _RESULTS):
            table.leave(_RESULTS, "results of an earlier estimate")
    if area is not None:
        at = positions(grid.network.numbers, meters.bus)
        for row in np.flatnonzero((at >= 0) & (areas[at] != area)).tolist():
            problem = f"lies in area {areas[at[row]]}, not in area {area}"
            raise table.error(row, "element" if foreign else "bus", problem)
    _check_numbers(table, meters, grid.case.base_mva)
    given = zip(table.text("name", ""), meters.names, strict=True)
    table.check_names("name")
    table.drop(~in_service(meters, grid.network), "on an element out of service")
    return replace(meters, names=[own or default for own, default in given]), lines, table.account()


def _own_format(table: Table, grid: AcGrid) -> Meters:
    kind, bus = _kinds(table), _buses(table, "bus", grid.case)
    table.require(
        np.isin(bus, grid.case.bus[:, col.BUS_I]), "bus", f"is no bus of {grid.case.name}"
    )
    to, branch = _branches(table, grid, kind >= P_FLOW, bus)
    names = default_names(grid.case, kind, bus, to, branch)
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


def _buses(table: Table, column: str, case: Case, absent: int | None = None) -> Ints:
    """By number, or by name where the case has names."""
    if "bus" not in case.elements:
        return table.integers(column, absent)
    if absent is None:
        table.text(column)  # refuses a gap
    found = buses_in_column(table, column, case)
    return np.array([absent if number is None else number for number in found], np.int64)


def _branch_numbers(table: Table, case: Case, bus: Ints) -> Ints:
    """From 1. Of a three-winding transformer, the winding at the meter's bus."""
    if "branch" not in case.elements:
        return table.integers("branch", 0)
    numbers = np.zeros(len(table), np.int64)
    for line, rows in enumerate(rows_in_column(table, "branch", case, "branch")):
        there = [row for row in rows if bus[line] in case.branch[row, :2]] or rows
        numbers[line] = there[0] + 1 if there else 0
    return numbers


def _branches(table: Table, grid: AcGrid, flows: Bools, bus: Ints) -> tuple[Ints, Ints]:
    """A flow names its far bus, its branch, or both; this fills in the other."""
    case, none = grid.case, -1 if 0 in grid.case.bus[:, col.BUS_I] else 0
    to, branch = _buses(table, "to", case, none), _branch_numbers(table, case, bus)
    for column, absent in (("to", (to == none) | (to == 0)), ("branch", branch == 0)):
        table.require(flows | absent, column, "goes only with the types p_flow and q_flow")
    ends = case.branch[:, [col.F_BUS, col.T_BUS]].astype(np.int64).tolist()
    table.require((branch >= 0) & (branch <= len(ends)), "branch", f"is not from 1 to {len(ends)}")
    between, in_service = defaultdict(list), set(grid.network.branches.tolist())
    for number, pair in enumerate(ends, 1):
        between[frozenset(pair)].append(number)
    for row in np.flatnonzero(flows).tolist():
        near, (own,) = int(bus[row]), case.bus_ids(bus[row : row + 1])
        if not branch[row]:
            if to[row] == none:
                raise table.error(row, None, "a flow needs its far bus in 'to', or its 'branch'")
            joining = between[frozenset((near, int(to[row])))]
            if not joining:
                raise table.error(row, "to", f"is not joined to bus {own} by a branch")
            if len(live := [number for number in joining if number in in_service]) > 1:
                problem = f"is joined to bus {own} by branches {listing(live)}"
                raise table.error(row, "to", f"{problem}: say which in a column 'branch'")
            branch[row] = (live or joining)[0]
        first, second = ends[branch[row] - 1]
        far = first + second - near
        if near not in (first, second) or to[row] not in (none, 0, far):
            one, other = case.bus_ids(np.array([first, second]))
            raise table.error(row, "branch", f"joins buses {one} and {other}, unlike this meter")
        to[row] = far
    return to * flows, branch
