"""What each row measures, in tables that have a row for each pollutant."""

import shlex

import numpy as np

from coblock import InputError
from coblock.apps.air.inputs import headings
from coblock.apps.tables import Table
from coblock.apps.tables.names import bare_key, key, unit_key
from coblock.apps.tables.series.hints import column_flag, where_flag
from coblock.apps.tables.series.owners import combined
from coblock.extend import Floats, Ints, listing


def parameter_column(table: Table, free: list[int], target: str, stated: int | None) -> int | None:
    """The column that holds the target's name."""
    texts = [column for column in free if not table.is_numeric(column)]
    named = headings.parameter_columns(table, free)
    for column in named + texts if stated is None else [stated]:
        labels = series_of(table, free, column)[0] if column in named or stated is not None else []
        exact = key(target) in map(bare_key, table.categories(column, "")[0])
        if exact or headings.matching(target, labels):
            return column
    return None


def series_of(table: Table, free: list[int], parameter: int) -> tuple[list[str], Ints]:
    """What each row measures. One pollutant in two units is two series."""
    labels, codes = table.categories(parameter, "")
    if (unit := headings.unit_column(table, free)) is None:
        return labels, codes
    units, spelt = table.categories(unit, "")
    forms = np.unique(list(map(unit_key, units)), return_inverse=True)[1][spelt]
    stated = np.array(list(map(bool, units)))[spelt]
    for code in range(len(labels)):  # a gap may come without its unit
        own = codes == code
        forms[own & ~stated] = forms[own & stated][0] if (own & stated).any() else 0
    _, first, series = np.unique(combined(codes, forms), return_index=True, return_inverse=True)
    mixed = np.bincount(codes[first]) > 1
    names = [labels[codes[r]] + f" ({units[spelt[r]]})" * int(mixed[codes[r]]) for r in first]
    return names, series


def value_column(table: Table, free: list[int], target: str) -> int:
    if (named := headings.value_column(table, free)) is not None:
        return named
    taken = [headings.axis_column(table, free, axis) for axis in headings.AXES]
    taken += headings.station_columns(table, free)
    numeric = [c for c in free if c not in taken and table.is_numeric(c)]
    numeric = [c for c in numeric if not table.is_empty(c) and not headings.is_label(table, c)]
    if len(numeric) == 1:
        return numeric[0]
    fault = f"{table.path} has rows of {target}, but no one column of readings"
    if not numeric or len(numeric) >= 24:
        raise InputError(f"{fault}. If a row is a day, name them, as in --column value=H01..H24.")
    raise InputError(
        f"{fault}: they may be {listing(map(table.heading, numeric))}. Name it, as in "
        f"{column_flag(table, 'value', numeric[0])}."
    )


def require_one_parameter(table: Table, free: list[int], target: int) -> None:
    for column in headings.parameter_columns(table, free)[:1]:
        if len(labels := series_of(table, free, column)[0]) > 1:
            raise InputError(
                f"{table.path}: {table.heading(target)} mixes {listing(map(repr, labels))}, "
                f"as {table.heading(column)} says. Name one as the target, as in "
                f"--target {shlex.quote(labels[0])}."
            )


def require_one_unit(table: Table, unit: int, target: int, measured: Floats) -> None:
    if not target < unit <= target + 2:  # it is some other column's
        return
    labels, codes = table.categories(unit, "")
    used = [labels[code] for code in np.unique(codes[~np.isnan(measured)])]
    if len(forms := {unit_key(text): text for text in used if text}) > 1:
        first, *_ = units = list(forms.values())
        raise InputError(
            f"{table.path}: {table.heading(target)} comes in {listing(map(repr, units))}. "
            f"Convert them, or take one with {where_flag(table, unit, first)}."
        )
