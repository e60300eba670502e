"""Which columns of a holder's file name the meters, and which hold the readings."""

import re
from collections import Counter

import numpy as np

from coblock.apps.tables import Table
from coblock.apps.tables.names import bare_key, key, words
from coblock.apps.tables.parsing.margins import is_unit
from coblock.apps.tables.series.day_rows import INTERVALS_A_DAY
from coblock.apps.tables.series.owners import is_kind
from coblock.apps.tables.table import TITLES
from coblock.apps.tables.unused import is_scale

# Each the best first.
_METERS = [
    *("meter", "meterid", "meternumber", "meterno", "household", "householdid", "customer"),
    *("customerid", "consumer", "lclid", "vid", "mpan", "id", "name"),
]
_OWNERS = [
    *("nmi", "mprn", "esiid", "ean", "cups", "pod", "meter", "serial", "household", "house"),
    *("home", "customer", "consumer", "client", "user", "account", "premise", "building", "site"),
    *("device", "dataid"),
]
_OF_A_NAME = {"id", "no", "nr", "num", "number", "name", "code", "key", "ref", "point", "core"}
_OF_A_TIME = {"date", "day", "time", "datetime", "timestamp", "start", "read", "reading", "year"}
_READINGS = [
    "kwh",
    "energy",
    "consumption",
    "reading",
    "value",
    "usage",
    "load",
    "kw",
    "wh",
    "power",
]
_NO_READINGS = {
    *("total", "sum", "cost", "price", "temp", "temperature", "postcode", "capacity", "factor"),
    *("reactive", "kvarh", "voltage", "cumulative"),
}
_INTERVAL = re.compile(r"(h|hh|hr|he|hour|interval|period|slot|t|v|value|kwh)?\d+")


def meter_headings(table: Table, columns: list[int]) -> list[int]:
    """The columns whose headings say that they name a meter or its owner, the surest first."""
    ranks = {}
    for column in columns:
        name = table.names[column]
        own = set(words(name)) - _OF_A_NAME
        if name == TITLES:
            ranks[column] = len(_METERS) + len(_OWNERS)
        elif bare_key(name) in _METERS:
            ranks[column] = _METERS.index(bare_key(name))
        elif own and own <= set(_OWNERS):
            ranks[column] = len(_METERS) + min(map(_OWNERS.index, own))
    return sorted(ranks, key=ranks.__getitem__)


def fluctuates(table: Table, column: int) -> bool:
    """Whether its numbers go up and down from row to row, as readings do and names do not."""
    if not table.is_numeric(column):
        return False
    values = table.numbers(column, 0)
    return bool(
        (values % 1).any() or ((np.diff(values) < 0).mean() > 0.2 and len(table.names) < 24)
    )


def is_one_code(table: Table, column: int) -> bool:
    """Whether every row has the same whole number, as for an account or an interval's minutes."""
    labels = table.categories(column, "")[0] if len(table.sample(column)) == 1 else []
    return len(labels) == 1 and labels[0].isdecimal() and labels[0].lstrip("0") not in ("", "1")


def is_reading_date(table: Table, column: int) -> bool:
    """As against the day on which a meter was installed, say."""
    return set(words(table.names[column])) <= _OF_A_TIME


def reading_headings(table: Table, columns: list[int]) -> list[int]:
    """The columns whose headings say energy: several only where none is clearly meant."""
    names = {column: table.names[column] for column in columns}
    for word in _READINGS:
        for form in (key, bare_key):
            if exact := [column for column in columns if form(names[column]) == word]:
                return exact
    return [
        column
        for column in measured(table, columns)
        if not set(words(names[column].casefold()) + words(names[column])).isdisjoint(_READINGS)
    ]


def measured(table: Table, columns: list[int]) -> list[int]:
    """The columns of numbers, less those that count the rows or are headed as something else."""
    return [
        column
        for column in columns
        if _NO_READINGS.isdisjoint(words(table.names[column]))
        and table.is_numeric(column)
        and not (is_kind(table.names[column]) and table.is_empty(column))
        and not is_scale(table.names[column])
        and not _counts_rows(table, column)
    ]


def stated_unit(table: Table, columns: list[int]) -> str:
    """The unit of the readings, if one of these columns gives the same for all rows."""
    for column in columns:
        if is_scale(table.names[column]):
            labels = set(table.categories(column, "")[0]) - {""}
            if len(labels) == 1 and is_unit(unit := labels.pop()):
                table.take([column], "the unit")
                return unit
    return ""


def are_intervals(table: Table, columns: list[int]) -> bool:
    """Whether the headings count a day's intervals, as h1 to h24 do, and not meters."""
    counted = all(_INTERVAL.fullmatch(key(table.names[column])) for column in columns)
    return counted and len(columns) in INTERVALS_A_DAY


def series_columns(table: Table, columns: list[int]) -> list[int]:
    """The columns that are headed by times, or numbered alike; none if most are not."""
    timed = [column for column in columns if re.search(r"\d:\d\d", table.names[column])]
    if len(timed) > max(1, len(columns) / 2):
        return timed
    patterns = {column: re.sub(r"\d+", "0", table.names[column]).casefold() for column in columns}
    counts = Counter(patterns.values())
    kept = [column for column in columns if "0" in patterns[column]]
    if len(kept) < max(2, 0.7 * len(columns)):
        return []
    if max(counts.values()) >= 0.7 * len(columns):
        kept = [column for column in kept if counts[patterns[column]] > 1]
    while kept and (counts[patterns[kept[0]]] == 1 or not table.has_header):
        if table.is_numeric(kept[0]):
            break
        kept.pop(0)
    return kept


def first_names_meters(table: Table, columns: list[int]) -> bool:
    """Whether the first column of a row a meter, under no known heading, names the meters."""
    first, rest = columns[0], columns[1:]
    if not table.is_numeric(first) or not table.names[first]:
        return True
    if table.has_header and any(map(str.isdigit, table.names[first])):
        return False
    numbers = table.numbers(first, np.nan)
    unique = np.unique(numbers).size == numbers.size and (numbers == numbers.round()).all()
    if table.has_header:
        return bool(unique)
    beside = table.matrix(rest[:20], 0.0)
    return bool(unique and (len(rest) % 24 == 0 or (beside != beside.round()).any()))


def _counts_rows(table: Table, column: int) -> bool:
    if key(table.names[column]) not in ("", "#", "id", "no", "nr", "index", "row", "unnamed0"):
        return False
    numbers = table.numbers(column, np.nan)
    return np.unique(numbers).size == numbers.size and not (numbers % 1).any()
