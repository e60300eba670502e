"""Finding the elements that a user's table names: by row, or by the file's own id or name."""

import re
from difflib import get_close_matches

import numpy as np

from coblock.apps.grid.case import Case
from coblock.apps.tables import Table
from coblock.extend import Bools, listing

BRANCH_COLUMNS = {
    "branch": ["branch row", "line"],
    "from_bus": ["from", "fbus"],
    "to_bus": ["to", "tbus"],
    "circuit": ["ckt"],
}
_YES, _NO = ("yes", "y", "true", "1", "1.0"), ("no", "n", "false", "0", "0.0", "")
_WHOLE_NUMBER = re.compile(r"\+?(\d{1,15})(?:[.,]0*)?")


def named_rows(case: Case, table: str, text: str) -> list[int]:
    """The rows of the one element with that id or name. Raises `LookupError` with the reason."""
    rows = case.find(table, text)
    if len(rows) == 1 or (table == "branch" and tuple(rows) in case.windings):
        return rows
    if rows:
        raise LookupError(f"could be {listing((case.label(table, row) for row in rows), 3)}")
    known = {own.casefold(): own for element in case.elements[table] for own in element[1:]}
    close = get_close_matches(text.casefold(), known, 1)
    hint = f"; the nearest is {known[close[0]]!r}" if close else ""
    raise LookupError(f"is no row, id or name in the case{hint}")


def rows_in_column(table: Table, column: str, case: Case, kind: str) -> list[list[int]]:
    """For each line of the table, the rows of the case's `kind` that it gives by number or name."""
    found: list[list[int]] = []
    count = len(getattr(case, kind))
    outside = f"is not a row of the case's {column} table, 1 to {count}"
    if kind not in case.elements:
        numbers = table.numbers(column, float("nan")).tolist()
        if any(number == number for number in numbers):
            case.require(kind)
        table.require(
            [n != n or (n % 1 == 0 and 1 <= n <= count) for n in numbers], column, outside
        )
        return [[] if number != number else [int(number) - 1] for number in numbers]
    for line, text in enumerate(table.text(column, "")):
        if number := _WHOLE_NUMBER.fullmatch(text):
            if not 1 <= int(number[1]) <= count:
                raise table.error(line, column, outside)
            found.append([int(number[1]) - 1])
            continue
        try:
            found.append(named_rows(case, kind, text) if text else [])
        except LookupError as error:
            raise table.error(line, column, str(error)) from None
    return found


def buses_in_column(table: Table, column: str, case: Case) -> list[int | None]:
    """For each line of the table, the number of the bus that it gives, if any."""
    if "bus" not in case.elements:
        numbers = table.numbers(column, float("nan")).tolist()
        table.require([n != n or n % 1 == 0 for n in numbers], column, "is no bus number")
        return [None if number != number else int(number) for number in numbers]
    found: list[int | None] = []
    for line, text in enumerate(table.text(column, "")):
        if (number := _WHOLE_NUMBER.fullmatch(text)) and not case.find("bus", text):
            text = number[1]
        try:
            found.append(int(case.bus[named_rows(case, "bus", text)[0], 0]) if text else None)
        except LookupError as error:
            raise table.error(line, column, str(error)) from None
    return found


def branches_in_table(table: Table, case: Case) -> list[list[int]]:
    """For each line, the rows of the branch that it gives in `BRANCH_COLUMNS`, if any."""
    branches = rows_in_column(table, "branch", case, "branch")
    if "from_bus" in table or "to_bus" in table:
        _add_by_ends(table, case, branches)
    return branches


def _add_by_ends(table: Table, case: Case, branches: list[list[int]]) -> None:
    for column in ("from_bus", "to_bus"):
        table.position(column)
    circuits: dict[frozenset[int | None], list[int]] = {}
    for row, pair in enumerate(case.branch[:, :2].astype(int).tolist()):
        circuits.setdefault(frozenset(pair), []).append(row)
    ends = zip(*(buses_in_column(table, end, case) for end in ("from_bus", "to_bus")), strict=True)
    written = zip(table.text("from_bus", ""), table.text("to_bus", ""), strict=True)
    for line, (own, texts, circuit) in enumerate(
        zip(ends, written, table.text("circuit", ""), strict=True)
    ):
        if own == (None, None):
            continue
        between = "between buses {} and {}".format(*(text or "(none)" for text in texts))
        if not (rows := circuits.get(frozenset(own), [])):
            raise table.error(line, None, f"there is no branch {between}")
        if branches[line]:
            if branches[line][0] not in rows:
                raise table.error(line, "branch", f"is not {between}")
        elif (row_meant := among_twins(case, "branch", rows, circuit)) is not None:
            branches[line] = [row_meant]
        else:
            advice = f"give a 'circuit' {twins_advice(case, 'branch', rows)}"
            raise table.error(line, None, f"there are {len(rows)} circuits {between}: {advice}")


def yes_or_no(table: Table, column: str) -> Bools:
    """An empty cell, or an absent column, is no."""
    texts = [text.casefold() for text in table.text(column, "")]
    table.require([text in _YES + _NO for text in texts], column, "is neither yes nor no")
    return np.array([text in _YES for text in texts], bool)


def among_twins(case: Case, kind: str, rows: list[int], given: str) -> int | None:
    """Of parallel circuits, or of a bus's generators: the one with that id or place."""
    if not given:
        return rows[0] if len(rows) == 1 else None
    number = _WHOLE_NUMBER.fullmatch(given)
    for text in (given, number[1]) if number else (given.strip("'\" "),):
        if own := [row for row in rows if text.casefold() in _texts(case, kind, row)]:
            return own[0] if len(own) == 1 else None
    if case.local_ids or not number or not 1 <= int(number[1]) <= len(rows):
        return None
    return rows[int(number[1]) - 1]


def _texts(case: Case, kind: str, row: int) -> list[str]:
    return [text.casefold() for text in case.elements[kind][row]] if kind in case.elements else []


def twins_advice(case: Case, kind: str, rows: list[int]) -> str:
    if case.local_ids:
        return "of " + listing((repr(case.elements[kind][row].id) for row in rows), 10)
    return f"from 1 to {len(rows)}"
