"""What is watched: the branches that are held to their limits after an outage, and interfaces."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Interface
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.lookup import BRANCH_COLUMNS, branches_in_table, buses_in_column, yes_or_no
from coblock.apps.grid.readers.formats import suffix
from coblock.apps.scopf.inputs.psse.mon_file import read_mon
from coblock.apps.scopf.inputs.reading import Reading
from coblock.apps.tables import Source, Table, read_table, source_name

_INTERFACE_COLUMNS = BRANCH_COLUMNS | {
    "interface": ["name", "flowgate"],
    "sign": ["direction", "weight", "factor"],
    "min_mw": ["min", "lower"],
    "max_mw": ["max", "upper"],
    "limit_mw": ["limit", "rating"],
    "after_outages": ["post_contingency", "n-1", "secure"],
}


def with_watched(
    cases: list[Case], monitor: Source | None, interfaces: Source | None
) -> tuple[list[Case], Reading]:
    """Each period's case, with the same branches and interfaces."""
    case, reading, monitored = cases[0], Reading(), None
    found = list(case.interfaces)
    if isinstance(monitor, str | os.PathLike) and suffix(Path(monitor)) == ".mon":
        monitored, more, reading.notes = read_mon(Path(monitor), case)
        found += more
    elif monitor is not None:
        table = read_table(monitor, aliases=BRANCH_COLUMNS, every_row=True)
        monitored = {row for rows in _branches(table, case) for row in rows}
        reading.accounts.append(table.account())
    if interfaces is not None:
        table = read_table(interfaces, ["interface"], aliases=_INTERFACE_COLUMNS, every_row=True)
        found += _interfaces(table, case)
        reading.accounts.append(table.account())
    given = {"monitor": monitor, "interfaces": interfaces}
    reading.sources = {name: source_name(own) for name, own in given.items() if own is not None}
    usable = _in_service(found, cases, reading.notes) if found else ()
    return [replace(own, monitored=monitored, interfaces=usable) for own in cases], reading


def _branches(table: Table, case: Case) -> list[list[int]]:
    if "branch" not in table and "from_bus" not in table:
        raise InputError(f"{table.path} needs a column 'branch', or 'from_bus' and 'to_bus'.")
    branches = branches_in_table(table, case)
    table.require(list(map(bool, branches)), None, "it names no branch")
    return branches


def _interfaces(table: Table, case: Case) -> list[Interface]:
    """A row is a branch of one. The limits stand in any of its rows."""
    branches, signs = _branches(table, case), table.numbers("sign", 1.0)
    table.require(
        [len(own) == 1 for own in branches], "branch", "has windings: give one by its row"
    )
    rows = np.ravel(branches)
    for line, start in enumerate(buses_in_column(table, "from_bus", case)):
        signs[line] *= 1 if start in (None, case.branch[rows[line], c.F_BUS]) else -1
    least, most, both = (
        table.numbers(n, np.nan, infinite=True) for n in ("min_mw", "max_mw", "limit_mw")
    )
    table.require(~(both < 0), "limit_mw", "is negative")
    least, most = np.where(np.isnan(least), -both, least), np.where(np.isnan(most), both, most)
    after, (names, codes), found = (
        yes_or_no(table, "after_outages"),
        table.categories("interface"),
        [],
    )
    table.check_names("interface")
    for code, name in enumerate(names):
        lines, limits = np.flatnonzero(codes == code), []
        for values, none in ((least, -np.inf), (most, np.inf)):
            stated = lines[~np.isnan(values[lines])]
            for line in stated[values[stated] != values[stated[:1]]].tolist():
                raise table.error(line, None, f"{name!r} has another limit in an earlier row")
            limits.append(float(values[stated[0]]) if stated.size else none)
        if not limits[0] <= limits[1] or not np.isfinite(limits).any():
            problem = "needs a 'max_mw', a 'min_mw' below that, or a 'limit_mw'"
            raise table.error(int(lines[0]), None, f"{name!r} {problem}")
        if np.unique(rows[lines]).size < lines.size:
            raise table.error(int(lines[-1]), None, f"{name!r} has one of its branches twice")
        own = rows[lines].tolist(), signs[lines].tolist()
        found.append(Interface(name, *own, limits[0], limits[1], bool(after[lines].any())))
    return found


def _in_service(
    found: list[Interface], cases: list[Case], notes: list[str]
) -> tuple[Interface, ...]:
    """Without their branches that are out, and with a `reach` that no flow comes near."""
    grid, usable = DcGrid(replace(cases[0], interfaces=())), []
    island = dict(zip(grid.branch_rows.tolist(), grid.island[grid.start].tolist(), strict=True))
    sizes = [np.abs(np.append(own.bus[:, c.PD], own.gen[:, [c.PMIN, c.PMAX]])) for own in cases]
    power = max(float(own[np.isfinite(own)].sum()) for own in sizes) + 1
    for own in found:
        members = [pair for pair in zip(own.branches, own.signs, strict=True) if pair[0] in island]
        if not members:
            notes.append(f"interface {own.name!r} has no branch in service, and is left out")
            continue
        rows, signs = map(list, zip(*members, strict=True))
        if own.after_outages and len({island[row] for row in rows}) > 1:
            raise InputError(
                f"Interface {own.name!r} spans islands, so it can only hold before outages."
            )
        limit = max(abs(end) for end in (own.least, own.most) if np.isfinite(end))
        reach = limit + 10 * power * max(map(abs, signs))
        usable.append(own._replace(branches=rows, signs=signs, reach=reach))
    return tuple(usable)
