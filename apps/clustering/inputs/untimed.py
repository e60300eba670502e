"""Rows of readings whose headings give no times."""

import re

import numpy as np

from coblock import InputError
from coblock.apps.clustering.inputs import registers
from coblock.apps.clustering.inputs.series import is_register
from coblock.apps.clustering.profiles import Axis, Profiles, mean_days
from coblock.apps.tables import Table
from coblock.apps.tables.series.hints import Hints
from coblock.apps.tables.series.intervals import DAY
from coblock.extend import Floats

_ROWS_JUDGED = 200  # enough to tell registers from use


def to_profiles(
    table: Table,
    hints: Hints,
    meters: list[str],
    columns: list[int],
    values: Floats,
    raw: bool,
    per_day: int | None,
) -> Profiles:
    """A row a meter. Its first column is the day's first interval."""
    gaps, width = int(np.isnan(values).sum()), len(columns)
    headings = tuple(table.names[column] for column in columns)
    counts = {
        "readings": values.size - gaps,
        "gaps": gaps,
        "negative_readings": int((values < 0).sum()),
    }
    numbers = [int(found[0]) for text in headings if (found := re.search(r"\d{1,9}", text))]
    if not raw and numbers == sorted(set(numbers), reverse=True) and len(numbers) == width:
        values = values[:, ::-1]
    known = np.nonzero(~np.isnan(values[:_ROWS_JUDGED]))
    if known[0].size and is_register(known[0], values[known], width > 96, raw, table, hints):
        values = _uses(values, hints.times != "end")
    if raw:
        axis = Axis(width, DAY // per_day if per_day else 0, headings=headings)
        return Profiles(meters, values, axis, True, counts, [])
    per_day = readings_a_day(table, columns, per_day, dated=False)
    about = {"days": width / per_day}
    return Profiles(meters, mean_days(values, per_day), Axis(per_day), False, counts, [], about)


def _uses(levels: Floats, read_at_start: bool) -> Floats:
    meter, slot = np.nonzero(~np.isnan(levels))
    right = ~registers.misread(meter, levels[meter, slot])
    meter, slot, rises = registers.increases(meter[right], slot[right], levels[meter, slot][right])
    uses = np.full(levels.shape, np.nan)
    uses[meter, slot + (not read_at_start)] = rises
    return uses


def readings_a_day(table: Table, columns: list[int], stated: int | None, dated: bool) -> int:
    path, width = table.path, len(columns)
    if width == 1:
        raise InputError(
            f"{path}: with no column of times, each meter would have the one reading under "
            f"{table.heading(columns[0])}, which is no daily shape. If a column holds "
            "the times, name it with --column time=HEADING."
        )
    if stated and stated > width:
        raise InputError(f"{path} has {width} readings a row, less than a day of {stated}.")
    if stated:
        return stated
    whole_day = width < 96 or (dated and width in (144, 288, 1440))
    per_day = next((n for n in (96, 48, 24) if width % n == 0), None)
    per_day = width if whole_day and (dated or not per_day) else per_day
    if per_day is None:
        raise InputError(
            f"{path}: its {span(table, columns)} make no whole number of days. "
            "Give --per-day, or use --raw."
        )
    if not dated or per_day != width:
        table.ledger.notes.append(
            f"The headings give no times, so a day is taken to be {per_day} readings. "
            "If not, give --per-day."
        )
    return per_day


def span(table: Table, columns: list[int]) -> str:
    first, last = (table.heading(columns[end]) for end in (0, -1))
    return f"{len(columns):,} columns of readings, {first} to {last}" if first != last else first
