"""Generators' costs from a table of their own, for a case that has none or other ones."""

import os
from dataclasses import replace

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.lookup import among_twins, buses_in_column, rows_in_column, twins_advice
from coblock.apps.tables import Table, read_table
from coblock.extend import listing

_TERMS = ("quadratic", "linear", "constant")
_ALIASES = {
    "generator": ["gen", "gen row", "unit"],
    "bus": ["bus number", "ibus"],
    "id": ["machine id", "gen id", "unit id", "machid"],
    "quadratic": ["c2"],
    "linear": ["c1", "marginal cost"],
    "constant": ["c0"],
}


def with_costs(case: Case, path: str | os.PathLike[str]) -> Case:
    """A generator that the table leaves out keeps the case's own cost, if there is one."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"costs must be a file, not {type(path).__name__}.")
    table = read_table(path, ["linear"], optional=["quadratic", "constant"], aliases=_ALIASES)
    if "generator" not in table and "bus" not in table:
        raise InputError(f"{path} needs a column 'generator' (its row, from 1), or 'bus' and 'id'.")
    rows = _generators(table, case)
    terms = [table.numbers(term, None if term == "linear" else 0.0) for term in _TERMS]
    table.require(terms[0] >= 0, "quadratic", "is negative, so the cost is not convex")
    own = np.tile([c.POLYNOMIAL, 0.0, 0, 0], (len(case.gen), 1))
    own = own if case.gencost is None else case.gencost
    costs = np.pad(own, ((0, 0), (0, max(c.COST + 3 - own.shape[1], 0))))
    costs[rows] = 0.0
    costs[rows, c.MODEL], costs[rows, c.NCOST] = c.POLYNOMIAL, 3
    costs[rows, c.COST : c.COST + 3] = np.column_stack(terms)
    notes = case.notes
    if (unlisted := np.setdiff1d(DcGrid(case).unit_rows, rows)).size:
        names = listing(case.label("gen", row) for row in unlisted)
        case.require("gencost")
        if case.gencost is None:
            raise InputError(f"{path} has no cost for {names}: add a row for each, if only of 0.")
        notes += (f"the table of costs leaves out {names}: the case's own costs are used there",)
    faults = {name: fault for name, fault in case.faults.items() if name != "gencost"}
    return replace(case, gencost=costs, notes=notes, faults=faults)


def _generators(table: Table, case: Case) -> list[int]:
    at: dict[int, list[int]] = {}
    for row, bus in enumerate(case.gen[:, c.GEN_BUS].astype(int).tolist()):
        at.setdefault(bus, []).append(row)
    by_row = rows_in_column(table, "generator", case, "gen")
    places = zip(by_row, buses_in_column(table, "bus", case), table.text("id", ""), strict=True)
    found: dict[int, int] = {}
    for line, (rows, bus, own_id) in enumerate(places):
        if bus is None and not rows:
            raise table.error(line, None, "it names no generator")
        if bus is not None and bus not in at:
            raise table.error(line, "bus", "has no generator")
        if bus is not None and rows and rows[0] not in at[bus]:
            raise table.error(line, "bus", f"is not the bus of {case.label('gen', rows[0])}")
        if bus is not None and not rows:
            if (twin := among_twins(case, "gen", at[bus], own_id)) is None:
                advice = f"give an 'id' {twins_advice(case, 'gen', at[bus])}"
                raise table.error(line, None, f"no one generator at that bus is meant: {advice}")
            rows = [twin]
        if found.setdefault(rows[0], line) != line:
            earlier = f"on line {table.lines[found[rows[0]]]}"
            raise table.error(line, None, f"{case.label('gen', rows[0])} has a cost {earlier}")
    return list(found)
