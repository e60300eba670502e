"""Generators' costs from a table or a .rop file, for a case that has none or other ones."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.lookup import among_twins, buses_in_column, rows_in_column, twins_advice
from coblock.apps.grid.readers.formats import suffix
from coblock.apps.scopf.inputs.psse.rop_file import read_rop
from coblock.apps.scopf.inputs.reading import Reading
from coblock.apps.tables import Source, Table, is_frame, read_table, source_name
from coblock.extend import listing

_ALIASES = {
    "generator": ["gen", "gen row", "unit"],
    "bus": ["bus number", "ibus"],
    "id": ["machine id", "gen id", "unit id", "machid"],
    "quadratic": ["c2"],
    "linear": ["c1", "marginal cost", "price"],
    "constant": ["c0"],
    "mw": ["p_mw", "power", "output", "up to mw"],
    "cost": ["total cost"],
}


def with_costs(cases: list[Case], source: Source) -> tuple[list[Case], Reading]:
    """Each period's case. A generator that the source leaves out keeps the case's own cost."""
    case = cases[0]
    if not isinstance(source, str | os.PathLike) and not is_frame(source):
        raise InputError(f"costs must be a file or a DataFrame, not {type(source).__name__}.")
    reading = Reading({"costs": (name := source_name(source))})
    if isinstance(source, str | os.PathLike) and suffix(Path(source)) == ".rop":
        given, reading.notes = read_rop(Path(source), case)
    else:
        table = read_table(source, optional=["linear", "quadratic", "constant"], aliases=_ALIASES)
        given = _from_table(table, case)
        reading.accounts.append(table.account())
    able = np.flatnonzero(np.any([own.gen[:, [c.PMIN, c.PMAX]] for own in cases], axis=(0, 2)))
    if (
        unlisted := np.setdiff1d(
            np.intersect1d(DcGrid(replace(case, interfaces=())).unit_rows, able), list(given)
        )
    ).size:
        names = listing(case.label("gen", row) for row in unlisted)
        case.require("gencost")
        if case.gencost is None:
            raise InputError(f"{name} has no cost for {names}: add a row for each, if only of 0.")
        reading.notes.append(
            f"the table of costs leaves out {names}: the case's own costs are used there"
        )
    return [_priced(own, given) for own in cases], reading


def _priced(case: Case, given: dict[int, list[float]]) -> Case:
    own = np.tile([c.POLYNOMIAL, 0.0, 0, 0], (len(case.gen), 1))
    own = own if case.gencost is None else case.gencost
    costs = np.pad(own, ((0, 0), (0, max(*map(len, given.values()), own.shape[1]) - own.shape[1])))
    for row, cost in given.items():
        costs[row] = np.pad(cost, (0, costs.shape[1] - len(cost)))
    faults = {table: fault for table, fault in case.faults.items() if table != "gencost"}
    return replace(case, gencost=costs, faults=faults)


def _from_table(table: Table, case: Case) -> dict[int, list[float]]:
    """By generator, its row of a gencost table."""
    if "generator" not in table and "bus" not in table:
        raise InputError(
            f"{table.path} needs a column 'generator' (its row, from 1), or 'bus' and 'id'."
        )
    if "mw" not in table or "cost" not in table:
        table.position("linear")
    lines: dict[int, list[int]] = {}
    for line, row in enumerate(_generators(table, case)):
        lines.setdefault(row, []).append(line)
    quadratic, constant = (table.numbers(term, 0.0) for term in ("quadratic", "constant"))
    linear, power = (table.numbers(column, np.nan) for column in ("linear", "mw"))
    total = table.numbers("cost", np.nan) if "mw" in table else power
    stepped = ~np.isnan(power)
    table.require(quadratic >= 0, "quadratic", "is negative, so the cost is not convex")
    table.require(~stepped | (quadratic == 0), "quadratic", "cannot go with 'mw'")
    table.require(stepped | ~np.isnan(linear), "linear", "is a gap, and a number is needed")
    table.require(stepped | np.isnan(total), "cost", "needs its 'mw'")
    table.require(
        ~stepped | (np.isnan(linear) != np.isnan(total)), "mw", "needs either 'cost' or 'linear'"
    )
    costs = {}
    for row, own in lines.items():
        label = case.label("gen", row)
        for line in own[1:]:
            if (
                not (stepped[line] and stepped[own[0]])
                or np.isnan(total[[line, own[0]]]).sum() == 1
            ):
                raise table.error(line, None, f"{label} has a cost on line {table.lines[own[0]]}")
        if not stepped[first := own[0]]:
            costs[row] = [c.POLYNOMIAL, 0, 0, 3, quadratic[first], linear[first], constant[first]]
            continue
        own.sort(key=power.__getitem__)
        x, y = power[own], total[own]
        if np.isnan(y[0]):  # steps of an offer, each up to its MW; the cost is nothing at no output
            x = np.append(min(x[0], 0.0) - 1.0 * (x[0] <= 0), x)
            y = np.append(0.0, np.cumsum(np.diff(x) * linear[own]))
            y -= np.interp(0.0, x, y)
        elif len(own) < 2:
            raise table.error(first, None, f"the cost of {label} needs a second point")
        points = np.column_stack([x, y + constant[own].sum()])
        costs[row] = [c.PW_LINEAR, 0, 0, len(points), *points.ravel()]
    return costs


def _generators(table: Table, case: Case) -> list[int]:
    at: dict[int, list[int]] = {}
    for row, bus in enumerate(case.gen[:, c.GEN_BUS].astype(int).tolist()):
        at.setdefault(bus, []).append(row)
    by_row = rows_in_column(table, "generator", case, "gen")
    places = zip(by_row, buses_in_column(table, "bus", case), table.text("id", ""), strict=True)
    found = []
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
        found.append(rows[0])
    return found
