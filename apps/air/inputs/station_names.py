"""Which station each row of a file belongs to."""

import shlex

import numpy as np

from coblock import InputError
from coblock.apps.air.inputs import headings
from coblock.apps.air.inputs.places import first_move
from coblock.apps.tables import Table
from coblock.apps.tables.names import key
from coblock.apps.tables.series.hints import column_flag
from coblock.apps.tables.series.owners import Owners
from coblock.extend import Floats, Ints


def by_headings(
    table: Table, free: list[int], stated: list[int], default: str, row_a_pollutant: bool
) -> tuple[Owners, list[int]]:
    """The stations, and all the columns that could name one."""
    named = headings.station_columns(table, free)
    instruments = [column for column in named if headings.is_per_instrument(table, column)]
    if row_a_pollutant:
        named = [column for column in named if column not in instruments]
    if not named:  # unless it numbers the rows
        plain = [column for column in free if key(table.names[column]) in ("id", "name")]
        named = [c for c in plain if 2 * len(table.categories(c, "")[0]) <= len(table)]
    if stated or not named:
        return Owners.read(table, stated, default), named
    areas, columns = headings.area_columns(table, free), named[:1]
    if key(table.names[named[0]]) in ("sitenum", "sitenumber"):  # counts within a county
        columns = [*filter(table.is_numeric, areas), named[0]]
    owners = Owners.read(table, columns, default)
    for column in named[1:] + areas:  # two stations may have the same name
        if column not in instruments and "" not in table.categories(column, "")[0]:
            finer = Owners.read(table, [*owners.columns, column], default)
            owners = finer if len(finer.names) > len(owners.names) else owners
    return owners, named


def require_one_place(
    table: Table, owners: Owners, degrees: Floats, axes: list[int], spare: list[int]
) -> None:
    if not (rows := first_move(degrees, owners.codes)):
        return
    finer = {column: Owners.read(table, [*owners.columns, column], "") for column in spare}
    telling = [
        column
        for column, own in finer.items()
        if 2 * len(own.names) <= len(table) and not first_move(degrees, own.codes)
    ]
    naming = [min(telling, key=lambda column: len(finer[column].names))] if telling else axes
    flag = column_flag(table, "station", *owners.columns, *naming)
    few = telling or 4 * len(np.unique(np.nan_to_num(degrees), axis=0)) <= len(table)
    several = f"If they are several stations, give {flag}. " if few else ""
    raise InputError(
        f"{table.place(*rows)}: station "
        f"{owners.names[owners.codes[rows[0]]]!r} is in two places. {several}"
        f"If it moves, give --ignore {shlex.quote(table.names[axes[0]])}."
    )


def rows_of(owners: Owners) -> list[tuple[str, Ints]]:
    order = np.argsort(owners.codes, kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(owners.codes))[:-1])
    return list(zip(owners.names, rows, strict=True))
