"""A file of one or more stations, as a record for each."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from coblock import InputError
from coblock.apps.air import covariates as made
from coblock.apps.air.inputs.headings import AXES, STATIONS
from coblock.apps.air.inputs.layouts import Reader
from coblock.apps.air.inputs.sheet import Sheet
from coblock.apps.air.record import Record, split
from coblock.apps.tables import read_table
from coblock.apps.tables.names import bare_key
from coblock.apps.tables.series.hints import Hints
from coblock.extend import Floats, Ints

_KNOWN_HEADINGS = [*STATIONS, *AXES, "date", "time", "datetime", "timestamp", "parameter", "value"]
_BEARINGS = {"wd", "wdir", "winddir", "winddirection", "winddeg"}


@dataclass(frozen=True)
class Task:
    """How every station is to read its file."""

    target: str
    ignore: tuple[str, ...] = ()
    holdout: float = 0.0
    test_from: int | None = None
    hints: Hints = field(default_factory=Hints)


def read_records(name: str, path: Path, task: Task) -> list[Record]:
    """A file that names no stations is one, called `name`."""
    known = dict.fromkeys([task.target, *_KNOWN_HEADINGS], ())
    table = task.hints.select(read_table(path, aliases=known, missing=task.hints.missing))
    reader = Reader(table, name, task.target, task.ignore, task.hints)
    sheets = reader.sheets()
    if sheets[0].time is None and task.test_from is not None:
        raise InputError(f"{path} has no column of times, so it cannot be split at a date.")
    return [_record(sheet.completed(), reader, task, path) for sheet in sheets]


def _record(sheet: Sheet, reader: Reader, task: Task, path: Path) -> Record:
    plain: dict[str, Floats] = {}
    unscaled: dict[str, Floats] = {}
    gaps: dict[str, Ints] = {}
    ignored, present, count = list(reader.ignored), sheet.lines > 0, 0
    for heading, values in sheet.numbers:
        name, unknown = made.covariate_name(heading), np.isnan(values)
        if unknown.all():
            ignored.append(heading)
            continue
        if name in plain:
            raise InputError(f"{path} has two columns headed {heading!r}. Keep one.")
        count += int(unknown[present].sum())
        if bare_key(heading) in _BEARINGS:
            unscaled |= made.circular(name, values / 360)
        else:
            plain[name], gaps[name] = made.bridged(values), np.flatnonzero(unknown)
    for heading, spelt, codes in sheet.texts:
        labels = [label.casefold() for label in spelt]
        if len(set(labels)) > made.MOST_CATEGORIES:
            ignored.append(heading)
            continue
        found = made.indicators(made.covariate_name(heading), [*labels, None], codes)
        unscaled |= {label: values for label, values in found.items() if values.any()}
        count += int((codes[present] < 0).sum())
    unscaled |= {} if sheet.time is None else made.calendar(sheet.time)
    return Record(
        name=sheet.name[:100],
        target=task.target,
        time=sheet.time,
        lines=sheet.lines,
        measured=sheet.measured,
        parts=split(sheet.measured, sheet.time, task.holdout, task.test_from),
        covariates=plain | unscaled,
        unscaled=list(unscaled),
        place=sheet.place,
        filled_covariates=count,
        ignored=list(dict.fromkeys(filter(None, ignored))),
        utc=sheet.utc,
        covariate_gaps=gaps,
        read_as=reader.read_as,
        notes=list(dict.fromkeys(reader.notes + sheet.notes)),
    )
