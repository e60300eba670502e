"""Rows that hold a whole day, in a column for each of its intervals."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from coblock import InputError
from coblock.apps.tables.dates import UnknownOrder, parse_clock, parse_time
from coblock.apps.tables.numbers import BadValue
from coblock.apps.tables.series.intervals import DAY
from coblock.apps.tables.table import Table
from coblock.extend import Ints

INTERVALS_A_DAY = (24, 48, 96)
FEWEST_INTERVALS = 12  # fewer numbered columns are more likely tariffs or phases


def families(table: Table, columns: Sequence[int]) -> list[list[int]]:
    """The long runs of columns whose headings differ only in their digits, in the file's order."""
    found: dict[str, list[int]] = {}
    for column in columns if table.has_header else ():
        pattern = re.sub(r"\d+", "0", table.names[column]).casefold()
        if "0" in pattern:
            found.setdefault(re.sub(r"(?<=0) ?[ap]m\b", "", pattern), []).append(column)
    return [own for own in found.values() if len(own) >= FEWEST_INTERVALS]


def paired_flags(table: Table, columns: Sequence[int]) -> list[int]:
    """A family in which each column labels the one before it, as V01 does H01."""
    runs = families(table, columns)
    for values, flags in pairwise(runs):
        if [column + 1 for column in values] == flags:
            labels = {label for column in flags for label in table.sample(column)}
            if len(labels) <= 8 and not any("." in label for label in labels):
                return flags
    return []


def heading_times(table: Table, columns: list[int]) -> Ints | None:
    """In seconds, if every heading is a time of day, or every one a date."""
    headings = [table.names[column] for column in columns]
    if not all(re.search(r"\d[:.h]\d\d|\d[-/.]\w+[-/.]\d", heading) for heading in headings):
        return None
    orders = table.date_orders(headings)
    parsers: list[Callable[[str], float]] = [
        lambda text: parse_clock(text).total_seconds(),
        lambda text: np.datetime64(parse_time(text, orders).replace(tzinfo=None), "s").astype(int),
    ]
    for parse in parsers:
        try:
            times = np.array([parse(heading) for heading in headings], dtype=np.int64)
        except UnknownOrder as problem:
            advice = f"{problem}{table.date_advice()}"
            raise InputError(
                f"{table.path}: a heading such as {headings[-1]!r} {advice}."
            ) from None
        except BadValue:
            continue
        # The clock starts over with each day of a longer row.
        restarts = (np.diff(times, prepend=times[0]) < -DAY / 2) & (times <= DAY)
        return times + DAY * np.cumsum(restarts)
    return None
