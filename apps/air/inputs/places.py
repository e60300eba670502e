"""Where stations stand: from their own rows, the lines above the header, or a file of places."""

import numpy as np

from coblock.apps.air.inputs.headings import AXES, STATIONS
from coblock.apps.tables import Account, Source, Table, read_table
from coblock.apps.tables.names import bare_key
from coblock.apps.tables.numbers import as_numbers
from coblock.extend import Floats, Ints

_SAME_PLACE = 0.01  # degrees, about a kilometre: more than any rounding or drift of a receiver


def read_places(source: Source) -> tuple[dict[str, list[float]], Account]:
    aliases = {axis: [*others, f"site_{axis}"] for axis, others in AXES.items()}
    aliases["station"] = [*STATIONS[1:], "name", "id", "location"]
    table = read_table(source, ["station", *AXES], aliases=aliases)
    names, codes = table.categories("station")
    table.require(codes == np.arange(len(table)), "station", "is listed twice")
    degrees = coordinates(table, [table.position(axis) for axis in AXES], None)
    table.check_names("station")
    return dict(zip(names, degrees.tolist(), strict=True)), table.account()


def coordinates(table: Table, columns: list[int], default: float | None) -> Floats:
    degrees = table.matrix(columns, default)
    for axis, column, values, most in zip(AXES, columns, degrees.T, (90, 360), strict=True):
        table.require(~(np.abs(values) > most), column, f"is no {axis} in degrees")
    return degrees


def first_move(degrees: Floats, stations: Ints) -> tuple[int, int] | None:
    """Two rows of one station that lie apart, if there are any."""
    rows = np.flatnonzero(~np.isnan(degrees).any(axis=1))
    _, first, own = np.unique(stations[rows], return_index=True, return_inverse=True)
    start = rows[first[own]]
    moved = np.flatnonzero((np.abs(degrees[rows] - degrees[start]) > _SAME_PLACE).any(axis=1))
    return (int(start[moved[0]]), int(rows[moved[0]])) if moved.size else None


def usual_place(degrees: Floats) -> list[float] | None:
    known = degrees[~np.isnan(degrees).any(axis=1)]
    place: list[float] | None = np.median(known, axis=0).tolist() if known.size else None
    return place


def stated_place(table: Table, columns: range) -> list[float] | None:
    """From lines such as `Latitude,,50.1` above the header, over these columns."""
    found = {}
    for label, *cells in table.above:
        numbers = [
            n for cell in cells[columns.start - 1 : columns.stop - 1] if (n := as_numbers(cell))
        ]
        if bare_key(label) in AXES and numbers:
            found[bare_key(label)] = min(numbers[0].values(), key=abs)
    place = [found.get(axis, np.inf) for axis in AXES]
    return place if abs(place[0]) <= 90 and abs(place[1]) <= 360 else None
