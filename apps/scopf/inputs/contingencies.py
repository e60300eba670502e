"""The outages to secure: every branch or the user's list, less those that are skipped."""

import os
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.lookup import named_rows
from coblock.apps.scopf.inputs.contingency_files import read_contingencies
from coblock.apps.scopf.inputs.listed import KINDS, Listed
from coblock.apps.scopf.model.islanding import IslandFinder
from coblock.apps.scopf.model.outage import Outage
from coblock.extend import Payload, listing

ContingencySource: TypeAlias = str | os.PathLike[str] | Iterable[int | str | Mapping[str, Any]]


def choose_outages(
    grid: DcGrid, source: ContingencySource, islanding: bool
) -> tuple[list[Outage], list[Payload]]:
    """The outages, and an entry for each one that is skipped."""
    if not (listed := _listed(grid, source)):
        return [], []
    case, finder = grid.case, IslandFinder(grid)
    branch_of, generator_of, line_of = (
        {row: index for index, row in enumerate(rows.tolist())}
        for rows in (grid.branch_rows, grid.unit_rows, grid.dc_line_rows)
    )
    together = {unit: ends for ends in grid.terminals.tolist() for unit in ends}
    units_at: dict[int, list[int]] = {}
    for unit, bus in enumerate(grid.unit_bus.tolist()):
        units_at.setdefault(bus, []).extend(together.get(unit, [unit]))
    star_points = set(np.flatnonzero(np.isin(grid.bus_rows, case.star_points)).tolist())
    outages: list[Outage] = []
    skipped, seen = [], set()
    for entry in listed:
        branches = sorted({branch_of[row] for row in entry.branches if row in branch_of})
        units = {generator_of[row] for row in entry.generators if row in generator_of}
        lines = [line_of[row] for row in entry.dc_lines if row in line_of]
        units.update(grid.terminals[lines].ravel().tolist() if lines else ())
        name, reason = entry.name or entry.describe(case), entry.refusal
        dark, links = finder.split(branches)
        units.update(unit for bus in dark for unit in units_at.get(bus, ()))
        if not reason and not branches and not units:
            reason = "already out of service"
        elif not reason and not islanding and not star_points.issuperset(dark):
            reason = "splits the network"
        elif not reason and (key := (tuple(branches), frozenset(units))) in seen:
            reason = "listed before"
        if reason:
            skipped.append({"outage": name, **entry.numbers(), "reason": reason})
        else:
            seen.add(key)
            outages.append(Outage(len(outages), name, branches, sorted(units), dark, links))
    return outages, skipped


def _listed(grid: DcGrid, source: ContingencySource) -> list[Listed]:
    if isinstance(source, str) and source.lower() in ("all", "none"):
        return _every_branch(grid) if source.lower() == "all" else []
    if isinstance(source, str | os.PathLike):
        return read_contingencies(Path(source), grid.case)
    if not isinstance(source, Iterable) or isinstance(source, Mapping):
        raise InputError("contingencies must be 'all', 'none', a file or a list.")
    return [_from_python(grid.case, entry) for entry in source]


def _every_branch(grid: DcGrid) -> list[Listed]:
    """A switch is no branch, and a three-winding transformer is lost whole."""
    whole = {row: rows for rows in grid.case.windings for row in rows}
    switches = set(grid.case.switches)
    groups = (whole.get(row, (row,)) for row in grid.branch_rows.tolist() if row not in switches)
    return [Listed("", list(rows)) for rows in dict.fromkeys(groups)]


def _from_python(case: Case, entry: int | str | Mapping[str, Any]) -> Listed:
    fields = entry if isinstance(entry, Mapping) else {"branches": entry}
    if unknown := fields.keys() - {"name", *KINDS}:
        raise InputError(
            f"A contingency has name, branches, generators and dc_lines, not {listing(unknown)}."
        )
    listed = Listed(str(fields.get("name", "")))
    for kind, table in KINDS.items():
        for given in np.ravel(np.array(fields.get(kind, []), dtype=object)).tolist():
            case.require(table)
            count = len(getattr(case, table))
            if isinstance(given, str) and table in case.elements:
                try:
                    getattr(listed, kind).extend(named_rows(case, table, given))
                except LookupError as error:
                    raise InputError(f"The contingency {given!r} {error}.") from None
            elif isinstance(given, Integral) and 1 <= int(given) <= count:
                getattr(listed, kind).append(int(given) - 1)
            else:
                raise InputError(f"{given!r} is not among the {kind}, rows 1 to {count}.")
    return listed
