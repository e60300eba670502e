"""From the top of a file: its separator, its header and where its data starts."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, pairwise

from coblock import InputError
from coblock.apps.tables.names import bare_key
from coblock.apps.tables.numbers import as_numbers, decimal_marks, is_gap
from coblock.apps.tables.parsing.margins import Margins, is_unit

_SEPARATORS = "\t;|,"  # in a tie the comma loses, being also a decimal mark
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 100, 200_000
_END = "\0"  # never in the text, so it shows whether a quote swallowed the rest
_SPACED_NUMBERS = re.compile(r"[\d.+-]+( +[\d.+-]+){2,}")


@dataclass(frozen=True)
class Row:
    line: int
    last_line: int
    cells: list[str]  # trimmed, less any empty ones at the end
    width: int  # with those


@dataclass(frozen=True)
class Layout:
    header: list[str] | None
    width: int
    separator: str = ","
    first_line: int = 1  # of the data
    decimal_marks: set[str] = field(default_factory=set)
    above: list[list[str]] = field(default_factory=list)  # the rows before the header
    units: list[str] = field(default_factory=list)  # the row below it, if that holds units
    margins: Margins = field(default_factory=lambda: Margins([]))
    every_row: bool = False  # below the header is data
    over_time: bool = False  # readings, whose command takes --header-row


def rows(text: str, separator: str, first_line: int, path: str) -> Iterator[Row]:
    """The rows that hold something, comments and code fences aside."""
    source = io.StringIO(re.sub(r"(?m)^(# [^,;\t\n]*|```\w*)$", "", text) + f"\n{_END}")
    reader, line = csv.reader(source, delimiter=separator, skipinitialspace=True), first_line
    unclosed = "a quotation mark is never closed, or a cell is far too long"
    try:
        for raw in reader:
            if raw and raw[-1].endswith(_END):
                if raw != [_END]:
                    raise InputError(f"{path}, line {line}: {unclosed}.")
                return
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, first_line + reader.line_num - 1, cells, len(raw))
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(f"{path}, line {line}: {unclosed}.") from None


def find_layout(
    text: str,
    known: Collection[str],
    path: str,
    every_row: bool,
    header_row: int | None,
    over_time: bool,
) -> Layout:
    """`known` holds the keys of the columns that the caller looks for.

    `header_row` is the header's line, or 0 if there is none, or None to find it.
    """
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text = text[declared.end() - 1 :]
    skipped = text.split("\n", header_row - 1)[: header_row - 1] if header_row else []
    if skipped:  # what stands above may not even have the same separator
        text = "\n" * len(skipped) + text[sum(map(len, skipped)) + len(skipped) :]
    separators = declared[1] if declared and declared[1] in _SEPARATORS else _SEPARATORS
    samples = {separator: _sample(text, separator, path) for separator in separators}

    def merit(separator: str) -> tuple[bool, int, bool]:
        sample = samples[separator]
        widths = Counter(row.width for row in sample if row.width > 1)
        named = any(_matches(known, row) > 1 for row in sample[:20])
        return named, max(widths.values(), default=0), not widths and separator == ","

    separator = max(samples, key=merit)
    sample = samples[separator]
    if sample and all(_SPACED_NUMBERS.fullmatch(separator.join(row.cells)) for row in sample[-3:]):
        separator, sample = " ", _sample(text, " ", path)
    if header_row and (not sample or sample[0].line != header_row):
        raise InputError(f"{path} has no header on line {header_row}: there is nothing there.")
    if not sample:
        next(rows(text, separator, 1, path), None)  # raises if a quote is to blame
        raise InputError(f"{path} is empty.")
    if header_row is None:
        header = _find_header(_below_preamble(sample) if over_time else sample, known)
        data = [row for row in sample if row.line > header.line] if header else _full(sample)
    else:
        header, data = (sample[0], sample[1:]) if header_row else (None, sample)
    above = [row.cells for row in sample if row.line < (header or data[0]).line]
    above += [row.cells for line in skipped for row in _sample(line, separator, path)]
    units: list[str] = []
    if header and data and not every_row and _margins(data[1:]).are_units(data[0].cells):
        units, data = data[0].cells, data[1:]
    first_line = data[0].line if data else sample[-1].last_line + 1
    marks = decimal_marks(islice((cell for row in data for cell in row.cells), 5000))
    if separator == ",":
        marks -= {","}  # a quoted "3,4" may well be a list
    width = max(row.width for row in ([header] if header else data))
    names = header.cells if header else None
    return Layout(
        names,
        width,
        separator,
        first_line,
        marks,
        above,
        units,
        _margins(data),
        every_row,
        over_time,
    )


def _margins(data: list[Row]) -> Margins:
    return Margins([row.cells for row in data])


def _below_preamble(sample: list[Row]) -> list[Row]:
    """Where rows have dates, their header stands just above the first, whatever comes before it."""
    body = _margins(sample[len(sample) // 2 :])
    first = next((i for i, row in enumerate(sample) if not body.is_undated(row.cells)), 0)
    if first < 2:
        return sample
    upper, lower = (row.cells for row in sample[first - 2 : first])
    filled = sum(map(bool, sample[first].cells))
    if sum(map(bool, lower)) <= filled / 2 or any(map(as_numbers, lower[:3])):
        return sample  # a remark, or a row that has lost its date
    # Under the names may stand their units, or a second row that says less than they do.
    beside = len(lower) <= len(upper) <= sample[first].width and not any(map(as_numbers, upper))
    units = any(map(is_unit, lower)) or not all(lower) or len(set(lower)) < len(set(upper))
    return sample[first - 1 - (beside and units) :]


def _find_header(sample: list[Row], known: Collection[str]) -> Row | None:
    # What recurs down the rows is a value, such as a pollutant's name. So is no row that recurs.
    distinct = {tuple(row.cells[:200]) for row in sample}
    cells = Counter(cell for row in distinct for cell in set(row))
    known = set(known) - {bare_key(cell) for cell, count in cells.items() if count > 3}
    matches = partial(_matches, known)
    guessed, named = _guess_header(sample), max(sample[:30], key=matches)
    # One name may also be a title, an export detail or a value.
    trusted = matches(named) > 1 or (matches(named) and named.width >= _usual_width(sample))
    return named if trusted and not (guessed and matches(guessed) == matches(named)) else guessed


def _matches(known: Collection[str], row: Row) -> int:
    return len({bare_key(cell) for cell in row.cells[:200]}.intersection(known)) if known else 0


def _sample(text: str, separator: str, path: str) -> list[Row]:
    end = text.find("\n", _SAMPLE_CHARACTERS)
    found: list[Row] = []
    try:
        found.extend(
            islice(rows(text[:end] if end > 0 else text, separator, 1, path), _SAMPLE_ROWS)
        )
    except InputError:  # the wrong separator, or a fault that reading the data will report
        return found
    return found


def _usual_width(sample: list[Row]) -> int:
    return Counter(row.width for row in reversed(sample)).most_common(1)[0][0]


def _full(sample: list[Row]) -> list[Row]:
    """The rows from the first one that is too full to be a title or an export detail."""
    filled = [sum(map(bool, row.cells)) for row in sample]
    usual, width = sorted(filled)[len(filled) // 2], _usual_width(sample)
    for start, row in enumerate(sample):
        if filled[start] > usual / 2 and (row.width >= width or filled[start] > max(2, usual / 2)):
            return sample[start:]
    return sample


def _guess_header(sample: list[Row]) -> Row | None:
    full = _full(sample)
    numeric = {
        index for row in full[1:][-5:] for index, cell in enumerate(row.cells) if as_numbers(cell)
    }
    if not numeric:
        return None if all(map(as_numbers, full[0].cells)) else full[0]

    def is_heading(row: Row) -> bool:
        cells = [cell for index, cell in enumerate(row.cells) if index in numeric]
        words = sum(not is_gap(cell) and not as_numbers(cell) for cell in cells)
        return words > len(cells) / 2 or _counts_up(row.cells[1:])

    if not is_heading(full[0]) and not Margins([r.cells for r in full[1:]]).heads_times(
        full[0].cells
    ):
        return None
    # Of a row of groups and one of names, the names are the more varied.
    stacked = full[:2] if len(full) > 2 and is_heading(full[1]) else full[:1]
    return max(stacked, key=lambda row: len(set(row.cells) - {""}))


def _counts_up(cells: list[str]) -> bool:
    """Whether columns are headed 0, 1, 2 and so on."""
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 9 for cell in cells):
        return False
    return int(cells[0]) <= 1 and all(int(b) == int(a) + 1 for a, b in pairwise(cells))
