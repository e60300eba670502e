"""Contingency lists from a table, a MATPOWER change table, or a PSS/E .con file."""

import os
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case, load_contab
from coblock.apps.grid import columns as c
from coblock.apps.grid.lookup import among_twins, buses_in_column, rows_in_column, twins_advice
from coblock.apps.grid.readers.formats import suffix
from coblock.apps.scopf.inputs.listed import Listed
from coblock.apps.scopf.inputs.psse.con_file import read_con
from coblock.apps.scopf.inputs.reading import Reading
from coblock.apps.tables import Source, Table, read_table, source_name

_ALIASES = {
    "name": ["contingency", "outage", "label"],
    "branch": ["branch row", "line"],
    "generator": ["gen", "gen row", "unit"],
    "dc_line": ["dcline", "hvdc"],
    "from_bus": ["from", "fbus"],
    "to_bus": ["to", "tbus"],
    "circuit": ["ckt"],
}


def read_contingencies(source: Source, case: Case) -> tuple[list[Listed], Reading]:
    reading = Reading({"contingencies": source_name(source)})
    path = Path(source) if isinstance(source, str | os.PathLike) else Path()
    if path.suffix.lower() in (".m", ".mat"):
        return _from_contab(path, case), reading
    if suffix(path) == ".con":
        listed, reading.notes = read_con(path, case)
        return listed, reading
    table = read_table(source, aliases=_ALIASES, every_row=True)
    listed = _from_table(table, case)
    reading.accounts.append(table.account())
    return listed, reading


def _from_table(table: Table, case: Case) -> list[Listed]:
    if not any(column in table for column in ("branch", "generator", "dc_line", "from_bus")):
        raise InputError(
            f"{table.path} needs a header row with 'branch', 'generator', 'dc_line', or "
            "'from_bus' and 'to_bus'."
        )
    branches = rows_in_column(table, "branch", case, "branch")
    generators = rows_in_column(table, "generator", case, "gen")
    dc_lines = rows_in_column(table, "dc_line", case, "dcline")
    if "from_bus" in table or "to_bus" in table:
        _add_by_ends(table, case, branches)
    outages: dict[str | int, Listed] = {}
    joined = []
    for line, name in enumerate(table.text("name", "")):
        if not branches[line] + generators[line] + dc_lines[line]:
            raise table.error(line, None, "it names nothing to take out")
        joined += [line] * (name in outages)
        outage = outages.setdefault(name or line, Listed(name))
        outage.branches.extend(branches[line])
        outage.generators.extend(generators[line])
        outage.dc_lines.extend(dc_lines[line])
    table.merge(np.array(joined, np.int64), "part of an earlier row's outage")
    table.check_names("name")
    return list(outages.values())


def _add_by_ends(table: Table, case: Case, branches: list[list[int]]) -> None:
    for column in ("from_bus", "to_bus"):
        table.position(column)
    circuits: dict[frozenset[int | None], list[int]] = {}
    for row, pair in enumerate(case.branch[:, :2].astype(int).tolist()):
        circuits.setdefault(frozenset(pair), []).append(row)
    ends = zip(*(buses_in_column(table, end, case) for end in ("from_bus", "to_bus")), strict=True)
    written = zip(table.text("from_bus", ""), table.text("to_bus", ""), strict=True)
    for line, (own, texts, circuit) in enumerate(
        zip(ends, written, table.text("circuit", ""), strict=True)
    ):
        if own == (None, None):
            continue
        between = "between buses {} and {}".format(*(text or "(none)" for text in texts))
        if not (rows := circuits.get(frozenset(own), [])):
            raise table.error(line, None, f"there is no branch {between}")
        if branches[line]:
            if branches[line][0] not in rows:
                raise table.error(line, "branch", f"is not {between}")
        elif (row_meant := among_twins(case, "branch", rows, circuit)) is not None:
            branches[line] = [row_meant]
        else:
            advice = f"give a 'circuit' {twins_advice(case, 'branch', rows)}"
            raise table.error(line, None, f"there are {len(rows)} circuits {between}: {advice}")


def _from_contab(path: Path, case: Case) -> list[Listed]:
    kinds = {(c.CT_TBRCH, c.BR_STATUS + 1): case.branch, (c.CT_TGEN, c.GEN_STATUS + 1): case.gen}
    outages: dict[float, Listed] = {}
    for number, (label, _, table, row, column, change, value) in enumerate(
        load_contab(path).tolist()
    ):
        place, elements = (
            f"{path}, row {number + 1} of the change table",
            kinds.get((table, column)),
        )
        if elements is None or change not in (c.CT_REP, c.CT_REL) or value != 0:
            raise InputError(f"{place}: only switching off a branch or a generator is supported.")
        if not (1 <= row <= len(elements) and row % 1 == 0):
            raise InputError(f"{place}: {row:g} is not a row of the case, 1 to {len(elements)}.")
        outage = outages.setdefault(label, Listed(f"contingency {label:.10g}"))
        (outage.branches if table == c.CT_TBRCH else outage.generators).append(int(row) - 1)
    return list(outages.values())
