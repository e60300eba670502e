"""Which of a meter's channels make up its use, when they have a column each or a row each.

A channel that only ever reads zero is no rival, and tariffs that take turns are added up. Any
other choice is the user's, who is told the flags for it.
"""

import numpy as np

from coblock import InputError
from coblock.apps.clustering.inputs import channels
from coblock.apps.tables import Table
from coblock.apps.tables.series.hints import Hints, column_flag, where_flag
from coblock.apps.tables.series.owners import Rivals
from coblock.extend import Floats, Ints, listing


def choose_columns(
    table: Table, columns: list[int], hints: Hints, several_meters: bool
) -> list[int]:
    """Those to add up. With `several_meters`, each could also be a meter of its own."""
    if not columns:
        raise InputError(f"{table.path} has no column of readings.")
    stated = bool(hints.positions(table, "value"))
    if len(columns) == 1 or (stated and hints.add):
        return columns
    values = table.matrix(columns, np.nan)
    live = np.flatnonzero(np.nan_to_num(values).any(axis=0)).tolist() or [0]
    table.leave((c for i, c in enumerate(columns) if i not in live), "empty or all zero")
    columns, values = [columns[i] for i in live], values[:, live]
    names = [table.names[column] for column in columns]
    turns = channels.take_turns(values)
    if not stated and (chosen := _settled(table, names, hints.add, turns)):
        table.leave((c for i, c in enumerate(columns) if i not in chosen), "not the meter's use")
        return [columns[i] for i in chosen]
    advice = f"Name it, as in {column_flag(table, 'value', columns[_likeliest(names)])}"
    parts = [columns[i] for i in channels.tariffs(names)]
    if stated or (not parts and turns and all(map(channels.is_use, names))):
        parts = columns
    if parts:
        advice = f"To add up its parts, give {column_flag(table, 'value', *parts)} --add"
    if several_meters:
        advice += f". If each is a meter, give {column_flag(table, 'value', *columns)}"
    raise InputError(
        f"{table.path}: it is not clear which of {listing(map(table.heading, columns), 8)} holds "
        f"the readings. {advice}."
    )


def choose_rows(table: Table, rivals: Rivals, slots: Ints, values: Floats, hints: Hints) -> Ints:
    """Each row's channel. The `values` of those that are not to be added up become gaps.

    `slots` is the same for the rows of one meter and time.
    """
    column, counting = rivals.column, np.nan_to_num(values).any(axis=1)
    labels, codes = table.categories(column, "")
    chosen = live = np.unique(codes[counting]).tolist()
    names = [labels[code] for code in live]
    if not (hints.add and column in hints.values_by_column(table, hints.where)):
        turns = np.unique(slots[counting]).size >= 0.85 * counting.sum()
        chosen = [live[i] for i in _settled(table, names, hints.add, turns)]
    if not chosen:
        if parts := [names[i] for i in channels.tariffs(names)]:
            advice = f"To add up its parts, give {where_flag(table, column, *parts)} --add"
        elif channels.are_channels(names):
            advice = f"Take one with {where_flag(table, column, names[_likeliest(names)])}"
        else:
            advice = f"{rivals.advice}. To add them up, give --add"
        raise InputError(f"{rivals.fault} {advice}.") from None
    left = ~np.isin(codes, chosen)
    others = [repr(label) for code, label in enumerate(labels) if code not in chosen]
    table.take([column], "the channel")
    table.drop(left, f"channel {listing(others)}")
    values[left] = np.nan
    used = np.flatnonzero(~left)
    later = np.setdiff1d(used, used[np.unique(slots[used], return_index=True)[1]])
    table.merge(later, "added to a row for the same time")
    return codes


def _settled(table: Table, names: list[str], add: bool, take_turns: bool) -> list[int]:
    """Which of the channels that read anything are the use; none if that is an open question."""
    use = [index for index, name in enumerate(names) if channels.is_use(name)]
    if add:
        use = channels.tariffs(names) or use
        if left := [repr(name) for index, name in enumerate(names) if use and index not in use]:
            table.ledger.warnings.append(
                f"In {table.path}, --add leaves out {listing(left)}. To choose for yourself, give "
                "--column value=A+B or --where."
            )
        return use or list(range(len(names)))
    if len(names) == 1:
        return use
    if not take_turns or len(channels.tariffs(names)) < len(names):
        return []
    table.ledger.notes.append(
        f"In {table.path}, {listing(map(repr, names))} take turns as tariffs do, so they are added "
        "up. To take one, give --column value=HEADING or --where HEADING=VALUE."
    )
    return use


def _likeliest(names: list[str]) -> int:
    return next((index for index, name in enumerate(names) if channels.is_use(name)), 0)
