"""What the columns of an air-quality export are for, judged by their headings."""

import re

import numpy as np

from coblock.apps.tables import Table
from coblock.apps.tables.names import bare_key, key, words
from coblock.apps.tables.table import TITLES

AXES = {"latitude": ["lat"], "longitude": ["lon", "lng", "long"]}
# Each the best first.
STATIONS = ["station", "site", "station_name", "station_id", "site_name", "site_id"]
VALUES = [
    *("value", "samplemeasurement", "measurement", "concentration", "arithmeticmean", "reading"),
    *("result", "average", "mean", "median", "valor", "valeur", "messwert"),
]
_PLACES = ["station", "site", "location", "estacion", "monitor", "device", "sensor", "city"]
_PLACES += ["estación", "測站", "samplingpoint", "stationsname", "stationscode"]
_AREAS = ["state", "province", "county", "country", "city"]
_OF_A_NAME = {"name", "id", "code", "num", "number", "no", "local", "aqs", "fips", "eoi"}
_OF_A_NAME |= {"air", "quality", "monitoring", "description", "index", "nom"}
_PARAMETERS = {"parameter", "param", "pollutant", "variable", "species", "specie", "component"}
_PARAMETERS |= {"magnitud", "contaminante", "polluant", "schadstoff", "測項"}
_ROW_NUMBERS = {"", "#", "nr", "id", "index", "row", "unnamed0"}
_UNITS = {"unit", "units", "uom"}
# They label a reading, or are computed from it, so they are no covariates.
_ABOUT_READINGS = {"status", "flag", "qualifier", "validity", "poc", "method", "datum", "mdl"}
_ABOUT_READINGS |= {"uncertainty", "aqi", "fips", "code", "id"} | _UNITS | _PARAMETERS


def station_columns(table: Table, free: list[int]) -> list[int]:
    """Those that name a station, the surest first."""
    ranks = {}
    for column in free:
        name, known = bare_key(table.names[column]), list(map(key, STATIONS))
        own = _subject(table, column)
        if table.names[column] == TITLES:
            ranks[column] = len(known) + len(_PLACES), False
        elif name in known:
            ranks[column] = known.index(name), False
        elif own and own <= set(_PLACES):
            rank = len(known) + max(map(_PLACES.index, own))
            ranks[column] = rank, table.is_numeric(column)
    return sorted(ranks, key=ranks.__getitem__)


def area_columns(table: Table, free: list[int]) -> list[int]:
    """Those within which stations are numbered, such as the state and the county."""
    return [
        column
        for area in _AREAS
        for column in free
        if _subject(table, column) == {area} and key(table.names[column]) != "state"
    ]


def is_per_instrument(table: Table, column: int) -> bool:
    """Whether it may differ between the pollutants of one station."""
    return not _subject(table, column).isdisjoint({"monitor", "device", "sensor"})


def parameter_columns(table: Table, free: list[int]) -> list[int]:
    """Those that say what a row measures; names before codes."""
    found = [c for c in free if (own := _subject(table, c)) and own <= _PARAMETERS]
    return sorted(found, key=table.is_numeric)


def value_column(table: Table, free: list[int]) -> int | None:
    named = (c for name in VALUES for c in free if bare_key(table.names[c]) == name)
    return next(named, None)


def unit_column(table: Table, free: list[int]) -> int | None:
    return next((c for c in free if not _UNITS.isdisjoint(words(table.names[c]))), None)


def axis_column(table: Table, free: list[int], axis: str) -> int | None:
    for column in free:
        own = set(words(table.names[column])) - {"deg", "degrees", "gps", "wgs84", *_PLACES}
        named = axis in own or (own and own <= set(AXES[axis]))
        if named or bare_key(table.names[column]) in AXES[axis]:
            return column
    return None


def is_label(table: Table, column: int) -> bool:
    """Whether it numbers the rows or describes a reading, and so is no covariate."""
    form = bare_key(table.names[column])
    if form in _ROW_NUMBERS or is_about_readings(table.names[column]):
        return True
    if not table.is_numeric(column):
        return False
    steps = np.diff(table.numbers(column, np.nan))
    if form == "no":  # a row's number, or nitric oxide
        return bool((steps >= 1).mean() > 0.9) if steps.size else True
    return len(table) > 24 and bool((steps == 1).all())


def is_about_readings(heading: str) -> bool:
    return not _ABOUT_READINGS.isdisjoint(words(re.sub(r"[(\[].*", "", heading)))


def matching(target: str, labels: list[str]) -> list[int]:
    """The labels that are the target; or else that begin with it, as "PM2.5 - Local" does."""
    if target in labels:
        return [labels.index(target)]
    for form in (key, bare_key):
        if found := [i for i, label in enumerate(labels) if form(label) == key(target)]:
            return found
    if target.isdecimal():  # a code, which may have leading zeros
        return [i for i, label in enumerate(labels) if label.lstrip("0") == target.lstrip("0")]
    return [i for i, label in enumerate(labels) if mentions(label, target)]


def mentions(heading: str, target: str) -> bool:
    parts = re.split(r"[\s()\[\],_]+", re.sub(r"</?sub>", "", heading))
    return key(target) in map(key, parts)


def _subject(table: Table, column: int) -> set[str]:
    return set(words(table.names[column])) - _OF_A_NAME
