"""Air-quality fusion as a station for each file, under the network fit."""

import os
from collections.abc import Sequence
from datetime import date
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Unpack

import numpy as np
from msgspec import convert

from coblock import InputError, solve
from coblock.apps.air.inputs.files import Task, read_records
from coblock.apps.air.inputs.layouts import ROLES
from coblock.apps.air.inputs.places import read_places
from coblock.apps.air.model.method import METHOD, NetworkFit
from coblock.apps.air.model.station import Station
from coblock.apps.air.record import Record
from coblock.apps.air.result import AirResult, combine
from coblock.apps.tables import Account, Source, log_accounts
from coblock.apps.tables.dates import day_orders, parse_time
from coblock.apps.tables.numbers import BadValue
from coblock.apps.tables.parties import ByFile, Sources, name_sources
from coblock.apps.tables.reading import DATE_ORDERS
from coblock.apps.tables.series.hints import Codes, Hints, Pairs
from coblock.extend import Options, Oracle, export


def air(
    files: Sources,
    target: str,
    *,
    coordinates: Source | None = None,
    penalty: float | None = None,
    holdout: float | date | str = 0.2,
    ignore: Sequence[str] = (),
    missing: Codes = (),
    column: Pairs = (),
    where: Pairs = (),
    valid: Pairs = (),
    header_row: ByFile = None,
    dates: ByFile = None,
    times: ByFile = None,
    **options: Unpack[Options],
) -> AirResult:
    """Fill the gaps in one pollutant at each station, each table being read in its own agent.

    Args:
        files: Tables of one or more stations: a path or a DataFrame, a list of them, or a dict by
            name.
        target: The heading of the column to fill, or the pollutant's name in a table of rows.
        coordinates: A table of station, latitude and longitude.
        penalty: How tightly the stations' coefficients are tied. By default validation chooses.
        holdout: The rows that test the regression: this last share of each station's, or all from
            this date on.
        ignore: Columns or pollutants that are not to be covariates.
        missing: Numbers or words that stand for a gap. "none" stops the guessing of codes.
        column: Which column has which role, as {"ROLE": "Heading"}. The roles are station,
            date, time, parameter, value, latitude and longitude.
        where: Take only the rows with these values, as {"Heading": value or values}.
        valid: Readings are gaps unless their row has these values, given likewise. "all" stops
            the guessing of which flags mean invalid.
        header_row: The header's line in the file, from 1, or 0 for none.
        dates: "day-first" or "month-first".
        times: "end" moves each time back to its interval's start. Otherwise they stay as written.
        **options: As for `coblock.solve`.

    What is not given is guessed, and the result's `inputs` says how. `header_row`, `dates` and
    `times` also take a dict by table.
    """
    sources, shared = name_sources(files), Hints.parse(ROLES, missing, column, where, valid)
    hints = shared.for_each(sources, header_row=header_row, dates=dates, times=times)
    tasks = {name: _task(target, ignore, holdout, own) for name, own in hints.items()}
    method, accounts = _method(penalty, coordinates)
    stations = {name: partial(_stations, name, sources[name], tasks[name]) for name in sources}
    run = solve(stations, {}, method=method, **options)
    result = combine(run, target, next(iter(tasks.values())).ignore, accounts)
    shared.require_used(result.notes, len(sources))
    return result


def export_air(
    folder: str | os.PathLike[str],
    files: Sources,
    target: str,
    *,
    coordinates: Source | None = None,
    penalty: float | None = None,
    holdout: float | date | str = 0.2,
    ignore: Sequence[str] = (),
    missing: Codes = (),
    column: Pairs = (),
    where: Pairs = (),
    valid: Pairs = (),
    header_row: ByFile = None,
    dates: ByFile = None,
    times: ByFile = None,
    **options: Unpack[Options],
) -> Path:
    """Write into `folder` a file for each station with its own rows, and a run file.

    It returns the run file's path. The other arguments are those of `air`. How each table was read
    is logged, under "coblock.inputs".
    """
    sources, shared = name_sources(files), Hints.parse(ROLES, missing, column, where, valid)
    hints = shared.for_each(sources, header_row=header_row, dates=dates, times=times)
    tasks = {name: _task(target, ignore, holdout, own) for name, own in hints.items()}
    method, accounts = _method(penalty, coordinates)
    records = {
        block: record
        for name, source in sources.items()
        for block, record in _records(name, source, tasks[name]).items()
    }
    shared.require_used((note for own in records.values() for note in own.notes), len(sources))
    read = [own.about["account"] for own in records.values() if "account" in own.about]
    log_accounts(convert(read, list[Account]) + accounts)
    shares = {
        block: {"block": block, "record": {k: v for k, v in vars(own).items() if k != "about"}}
        for block, own in records.items()
    }
    stated = {name: getattr(method, name) for name in ("penalty", "places")}
    settings: Options = {
        **options,
        "method_options": {
            name: value for name, value in stated.items() if value not in (None, {})
        },
    }
    return export(folder, "air", shares, {}, method=METHOD, version=2, **settings)


def _method(penalty: float | None, coordinates: Source | None) -> tuple[NetworkFit, list[Account]]:
    if coordinates is None or (isinstance(coordinates, str) and not coordinates):
        return NetworkFit(penalty), []
    places, account = read_places(coordinates)
    return NetworkFit(penalty, places), [account]


def _task(target: str, ignore: Sequence[str], holdout: float | date | str, hints: Hints) -> Task:
    if not isinstance(target, str) or not target.strip():
        raise InputError(f"The target must be the name of a column, not {target!r}.")
    ignored, text = (ignore,) if isinstance(ignore, str) else tuple(ignore), str(holdout).strip()
    wrong = InputError(
        f"holdout must be a share from 0 to 0.9, or a date such as 2024-01-31, not {holdout!r}."
    )
    if isinstance(holdout, Real) or text.replace(".", "", 1).isdecimal():
        if not 0 <= float(text) <= 0.9:
            raise wrong
        return Task(target, ignored, float(text), None, hints)
    try:
        orders = {DATE_ORDERS[hints.dates]} if hints.dates else day_orders([text])
        start = parse_time(text, orders).replace(tzinfo=None)
    except BadValue:
        raise wrong from None
    return Task(target, ignored, 0.0, int(np.datetime64(start, "s").astype(np.int64)), hints)


def _records(name: str, source: Source, task: Task) -> dict[str, Record]:
    records = read_records(name, source, task)
    return {name if len(records) == 1 else f"{name} {r.name}": r for r in records}


def _stations(name: str, source: Source, task: Task) -> dict[str, Oracle]:
    return {block: Station(record) for block, record in _records(name, source, task).items()}
