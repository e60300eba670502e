"""Each row's time, and whether it is the start or the end of an interval."""

import re
from dataclasses import dataclass, replace

import numpy as np

from coblock import InputError
from coblock.apps.tables.names import key
from coblock.apps.tables.series.hints import Hints
from coblock.apps.tables.series.intervals import DAY, HOUR
from coblock.apps.tables.series.time_search import END_WORD, START_WORD, TimeSearch
from coblock.apps.tables.table import Table
from coblock.extend import Ints


@dataclass(frozen=True)
class Times:
    wall: Ints  # seconds, as the local clock showed them
    utc: Ints | None  # where the file tells
    columns: list[int]  # those that give them
    spent: list[int]  # those, and all others that hold dates or times of day
    dated: bool  # if not, days are only counted
    ends: bool | None  # whether each time is the end of its interval; None if nothing says
    evidence: str = ""  # that they are ends, unless the user said so

    @property
    def instants(self) -> Ints:
        """What tells apart the two hours of a night on which the clocks go back, if anything."""
        return self.wall if self.utc is None else self.utc

    def describe(self, table: Table) -> str:
        return "times from " + " + ".join(map(table.heading, self.columns))


def find_times(
    table: Table, hints: Hints, per_day: int | None = None, need_dates: bool = False
) -> Times | None:
    """Local time is preferred to UTC, and an interval's start to its end.

    `per_day` is for rows that are only numbered. With `need_dates`, those have no times.
    """
    stated = hints.positions(table, "date") + hints.positions(table, "time")
    others = {c for role, _ in hints.columns for c in hints.positions(table, role)} - set(stated)
    search = TimeSearch(table, stated, others, per_day)
    sources = sorted((s for s in search.sources() if s.dated or not need_dates), key=search.rank)
    if not sources or not set(stated) <= set(sources[0].columns):
        for column in stated or search.named_as_times():
            if column not in search.clocks:
                table.times(column)  # names the cell that is no time
        if stated:
            names = " and ".join(map(table.heading, stated))
            raise InputError(f"{table.path}: {names} cannot be read as one date and time.")
        return None
    best = sources[0]
    wall = best.read()
    utc = table.utc_times(best.columns[0]) if best.columns in search.stamps() else None
    twin = None
    if utc is None:
        twins = (s for s in sources if search.is_utc(s.columns) and s.has_clock and s.dated)
        if twin := next(twins, None):
            utc = wall if twin is best else twin.read()
    spent = {*search.dates, *search.clocks, *(c for s in sources if s.dated for c in s.columns)}
    times = Times(wall, utc, best.columns, sorted(spent.union(best.columns)), best.dated, None)
    table.leave(times.spent, "another date or time")
    table.take(twin.columns if twin else [], "the time in UTC")
    table.take(best.columns, "the time")
    _note_order(table, best.columns[0], hints)
    return _with_ends(times, table, search, hints.times)


def _with_ends(times: Times, table: Table, search: TimeSearch, stated: str | None) -> Times:
    """What the user or the file says of whether the times are intervals' starts or their ends."""
    column, wall = times.columns[-1], times.wall
    starts = any(START_WORD.search(key(table.names[own])) for own in times.columns)
    if stated == "start" or (starts and not stated and not search.is_end(column)):
        return replace(times, ends=False)
    midnight = wall % DAY == 0
    closing = np.append(False, midnight[1:] & (np.diff(wall) <= 2 * HOUR - DAY))
    closing &= np.append(False, np.diff(wall // DAY) == 0)
    counting = not END_WORD.search(key(table.names[column]))
    titles = " ".join(cell for row in table.above for cell in row)
    evidence = {
        f"{table.heading(column)} {'counts from 1' if counting else 'says so'}": search.is_end(
            column
        ),
        "the title says so": re.search(r"(?i)(hour|period|interval)[ -]ending", titles),
        "a day closes at 24:00": table.mentions(column, r"^\s*(\S+[ T])?24[:.h]00"),
        "a day closes at 00:00": closing.any() and (closing == midnight).all(),
    }
    why = next((why for why, holds in evidence.items() if holds), "")
    if not (why or stated):
        return times
    # A day's last interval may end at 00:00 of that day's own date.
    if (closing == midnight).all():
        utc = None if times.utc is None else times.utc + DAY * closing
        times = replace(times, wall=wall + DAY * closing, utc=utc)
    return replace(times, ends=True, evidence="" if stated else why)


def _note_order(table: Table, column: int, hints: Hints) -> None:
    """Dates with dots are taken to have the day first, even if none proves it."""
    dotted = any(re.match(r"\d\d?\. ?\d\d?\. ?\d\d", text) for text in table.sample(column))
    if dotted and not hints.dates and not table.date_orders(table.categories(column, "")[0]):
        table.ledger.notes.append(
            f"The dates in {table.path} are taken to have the day first. If not, give "
            "--dates month-first."
        )
