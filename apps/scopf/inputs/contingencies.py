"""The outages to secure: every branch or the user's list, less those that are skipped."""

import os
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any, TypeAlias, cast

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Load
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.lookup import named_rows
from coblock.apps.scopf.inputs.contingency_files import read_contingencies
from coblock.apps.scopf.inputs.listed import KINDS, Listed
from coblock.apps.scopf.inputs.reading import Reading
from coblock.apps.scopf.model.islanding import IslandFinder
from coblock.apps.scopf.model.outage import Outage
from coblock.apps.tables import Source, is_frame
from coblock.extend import Floats, Payload, listing

ContingencySource: TypeAlias = Source | Iterable[int | str | Mapping[str, Any]]


def list_contingencies(case: Case, source: ContingencySource) -> tuple[list[Listed], Reading]:
    if isinstance(source, str) and source.lower() in ("all", "none"):
        return _every_branch(DcGrid(case)) if source.lower() == "all" else [], Reading()
    if isinstance(source, str | os.PathLike) or (
        is_frame(source) and not isinstance(source, Mapping)
    ):
        return read_contingencies(cast(Source, source), case)
    if not isinstance(source, Iterable) or isinstance(source, Mapping):
        raise InputError("contingencies must be 'all', 'none', a file, a DataFrame or a list.")
    return [_from_python(case, entry) for entry in source], Reading()


def removed_loads(case: Case, listed: list[Listed]) -> list[Load]:
    """Those in service that some outage removes."""
    dead = set(case.bus[case.bus[:, c.BUS_TYPE] == c.NONE, c.BUS_I].tolist())
    named = (load for entry in listed if not entry.refusal for load in entry.loads)
    return [load for load in dict.fromkeys(named) if load.bus not in dead]


def choose_outages(
    grid: DcGrid, load: Floats, listed: list[Listed], islanding: bool
) -> tuple[list[Outage], list[Payload]]:
    """The outages, and an entry for each one that is skipped. `load` decides what stays live."""
    if not listed:
        return [], []
    placer, seen = _Placer(grid, load, listed), set()
    outages: list[Outage] = []
    skipped: list[Payload] = []
    for entry in listed:
        outage, reason = placer.outage(entry, len(outages), islanding)
        if not reason and (key := (tuple(outage.branches), tuple(outage.units))) in seen:
            reason = "listed before"
        if reason:
            place = {"place": entry.place} if entry.place else {}
            skipped.append({"outage": outage.name, **entry.numbers(), "reason": reason, **place})
        else:
            seen.add(key)
            outages.append(outage)
    return outages, skipped


class _Placer:
    """From the rows of the case's tables to what is in service."""

    def __init__(self, grid: DcGrid, load: Floats, listed: list[Listed]) -> None:
        self._grid, self._finder, case = grid, IslandFinder(grid, load), grid.case
        numbers = case.bus[grid.bus_rows, c.BUS_I].astype(int)
        self._branch, self._generator, self._line, self._bus = (
            {row: index for index, row in enumerate(rows.tolist())}
            for rows in (grid.branch_rows, grid.unit_rows, grid.dc_line_rows, numbers)
        )
        self._load = {own: place for place, own in enumerate(removed_loads(case, listed))}
        together = {unit: ends for ends in grid.terminals.tolist() for unit in ends}
        # A shifter in the dark moves nothing, so it need not be lost.
        together |= {unit: [] for unit in grid.shifter_units.ravel().tolist()}
        self._units_at: dict[int, list[int]] = {}
        for unit, bus in enumerate(grid.unit_bus.tolist()):
            self._units_at.setdefault(bus, []).extend(together.get(unit, [unit]))
        self._star_points = set(np.flatnonzero(np.isin(grid.bus_rows, case.star_points)).tolist())

    def outage(self, entry: Listed, number: int, islanding: bool) -> tuple[Outage, str]:
        """With the reason, if it is not to be studied."""
        grid, case = self._grid, self._grid.case
        ties = [row for row, pair in case.ties.items() if set(pair) & set(entry.generators)]
        branches = sorted(set(_among(self._branch, entry.branches + ties)))
        units = {*_among(self._generator, entry.generators), *self._loads(entry)}
        if lines := _among(self._line, entry.dc_lines):
            units.update(grid.terminals[lines].ravel().tolist())
        opened = _among(self._bus, entry.buses)
        dark, links = self._finder.split(branches, opened)
        units.update(unit for bus in dark for unit in self._units_at.get(bus, ()))
        outage = Outage(
            number, entry.name or entry.describe(case), branches, sorted(units), dark, links
        )
        if entry.refusal:
            return outage, entry.refusal
        hubs = [case.ties[row][0] for row in ties if case.ties[row][1] not in entry.generators]
        if len(hubs) > len(set(hubs)):
            return outage, "loses the external grid that several others are tied to"
        if opened and not set(opened) <= set(dark):
            return outage, "opens a whole island"
        if not branches and not units:
            return outage, "already out of service"
        inner = _among(self._bus, entry.inner_buses)
        lost = not islanding and any(b not in self._star_points and b not in inner for b in dark)
        return outage, "splits the network" * lost

    def _loads(self, entry: Listed) -> Iterator[int]:
        """Their units. A bus that loses all its load loses its shedding too."""
        grid, loads = self._grid, [load for load in set(entry.loads) if load in self._load]
        for load in loads:
            yield int(grid.load_units[self._load[load], 0])
            there = [self._load[own] for own in loads if own.bus == load.bus]
            bus = self._bus[load.bus]
            if np.isclose(grid.case.removable_loads[there, 1].sum(), grid.load[bus]):
                yield from (unit for unit in self._units_at[bus] if unit >= grid.sheds.start)


def _among(places: dict[int, int], rows: list[int]) -> list[int]:
    return [places[row] for row in rows if row in places]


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
