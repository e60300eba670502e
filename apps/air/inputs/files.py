"""A file of one or more stations, as a record for each."""

from dataclasses import dataclass, field, replace

import numpy as np
from msgspec import to_builtins

from coblock import InputError
from coblock.apps.air import covariates as made
from coblock.apps.air.inputs.headings import AXES, STATIONS
from coblock.apps.air.inputs.layouts import Reader
from coblock.apps.air.inputs.sheet import Sheet
from coblock.apps.air.record import Record, split
from coblock.apps.tables import Source, Table, source_name
from coblock.apps.tables.names import bare_key
from coblock.apps.tables.parsing.memory import within_memory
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


def read_records(name: str, source: Source, task: Task) -> list[Record]:
    """A table that names no stations is one, called `name`. The first has the table's account."""
    with within_memory(source_name(source)):
        table = task.hints.read(source, dict.fromkeys([task.target, *_KNOWN_HEADINGS], ()))
        reader = Reader(table, name, task.target, task.ignore, task.hints)
        sheets = [sheet.completed() for sheet in reader.sheets()]
        if sheets[0].time is None and task.test_from is not None:
            raise InputError(
                f"{table.path} has no column of times, so it cannot be split at a date."
            )
        records = [_record(sheet, reader, task, table.path) for sheet in sheets]
    _count_rows(table, sheets, task.target, reader.in_a_row)
    account = table.account()
    notes, about = account.notes + account.warnings, {"unit": reader.unit}
    first = about | {"account": to_builtins(account)}
    return [
        replace(own, notes=notes, about={"station": own.name} | (about if number else first))
        for number, own in enumerate(records)
    ]


def _count_rows(table: Table, sheets: list[Sheet], target: str, in_a_row: int) -> None:
    merged, kept = (
        np.concatenate([getattr(s, name) for s in sheets]) for name in ("merged", "lines")
    )
    repeats = np.isin(table.lines, merged) & ~np.isin(table.lines, kept)
    table.merge(repeats, "averaged with a row for the same time")
    table.ledger.missing = int((kept == 0).sum()) // in_a_row
    table.ledger.notes += [note for sheet in sheets for note in sheet.notes]
    known = sum(int((~np.isnan(sheet.measured)).sum()) for sheet in sheets)
    if 2 * known < kept.size:
        table.ledger.warnings.append(
            f"In {table.path}, only {known:,} of {kept.size:,} times have a reading of {target}."
        )


def _record(sheet: Sheet, reader: Reader, task: Task, path: str) -> Record:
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
    )
