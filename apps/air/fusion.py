"""Air-quality fusion as a station for each file, under the network fit."""

import os
from collections.abc import Sequence
from datetime import date
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Unpack

import numpy as np

from coblock import InputError, solve
from coblock.apps.air.inputs.files import Task, read_records
from coblock.apps.air.inputs.layouts import ROLES
from coblock.apps.air.inputs.places import read_places
from coblock.apps.air.model.method import METHOD, NetworkFit
from coblock.apps.air.model.station import Station
from coblock.apps.air.record import Record
from coblock.apps.air.result import AirResult, combine
from coblock.apps.tables.dates import day_orders, parse_time
from coblock.apps.tables.numbers import BadValue
from coblock.apps.tables.parties import File, Files, name_files
from coblock.apps.tables.series.hints import Codes, Hints, Pairs
from coblock.extend import Options, Oracle, export


def air(
    files: Files,
    target: str,
    *,
    coordinates: File | None = None,
    penalty: float | None = None,
    holdout: float | date | str = 0.2,
    ignore: Sequence[str] = (),
    missing: Codes = (),
    column: Pairs = (),
    where: Pairs = (),
    **options: Unpack[Options],
) -> AirResult:
    """Fit `target` at each station from its other columns, each file being read in its own agent.

    `penalty` ties the stations' coefficients, and is chosen by validation if not given. The errors
    are measured on `holdout`: the last share of each station's measurements, or all from a date on.
    `missing`, `column` and `where` say how to read the files, as in docs/tables.md.
    """
    paths = name_files(files)
    hints = Hints.parse(ROLES, missing, column, where, several=len(paths) > 1)
    task, method = _task(target, ignore, holdout, hints), _method(penalty, coordinates)
    stations = {name: partial(_stations, name, path, task) for name, path in paths.items()}
    result = combine(solve(stations, {}, method=method, **options), target, task.ignore)
    hints.require_used(result.notes, len(paths))
    return result


def export_air(
    folder: str | os.PathLike[str],
    files: Files,
    target: str,
    *,
    coordinates: File | None = None,
    penalty: float | None = None,
    holdout: float | date | str = 0.2,
    ignore: Sequence[str] = (),
    missing: Codes = (),
    column: Pairs = (),
    where: Pairs = (),
    **options: Unpack[Options],
) -> Path:
    """Write a run file, and for each station a file with its own rows."""
    paths = name_files(files)
    hints = Hints.parse(ROLES, missing, column, where, several=len(paths) > 1)
    task, method = _task(target, ignore, holdout, hints), _method(penalty, coordinates)
    records = {
        block: record
        for name, path in paths.items()
        for block, record in _records(name, path, task).items()
    }
    hints.require_used((note for record in records.values() for note in record.notes), len(paths))
    shares = {block: {"block": block, "record": vars(record)} for block, record in records.items()}
    stated = {name: getattr(method, name) for name in ("penalty", "places")}
    settings: Options = {
        **options,
        "method_options": {
            name: value for name, value in stated.items() if value not in (None, {})
        },
    }
    return export(folder, "air", shares, {}, method=METHOD, version=2, **settings)


def _method(penalty: float | None, coordinates: File | None) -> NetworkFit:
    return NetworkFit(penalty, read_places(Path(coordinates)) if coordinates else {})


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
        start = parse_time(text, day_orders([text])).replace(tzinfo=None)
    except BadValue:
        raise wrong from None
    return Task(target, ignored, 0.0, int(np.datetime64(start, "s").astype(np.int64)), hints)


def _records(name: str, path: Path, task: Task) -> dict[str, Record]:
    records = read_records(name, path, task)
    return {name if len(records) == 1 else f"{name} {r.name}": r for r in records}


def _stations(name: str, path: Path, task: Task) -> dict[str, Oracle]:
    return {block: Station(record) for block, record in _records(name, path, task).items()}
