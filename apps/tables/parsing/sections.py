"""Tables stacked in one file, each under the same header and perhaps a title of its own."""

import re
from dataclasses import dataclass

import numpy as np

from coblock.apps.tables.names import key
from coblock.apps.tables.numbers import as_numbers
from coblock.apps.tables.parsing.cells import Cells
from coblock.apps.tables.parsing.layout import Layout

_MOST_TITLE_ROWS = 30
# From a date or a page's number on, a title says when or where in the file, and not whose.
_WHEN = re.compile(
    r"(\d+[-/.]\w+[-/.]\d|\d\d?:\d\d|\bpage \d|\b[a-z]{3,9}\.? [\d, ]*20\d\d\b).*", re.I
)


@dataclass(frozen=True)
class Joined:
    cells: Cells
    skipped: int = 0  # rows
    titled: bool = False  # a last column has been added, with each row's title


def join_sections(cells: Cells, layout: Layout) -> Joined:
    """Without the repeats of the header, and the rows around them that are no data."""
    header = layout.header or []
    worded = [column for column, name in enumerate(header) if name and not as_numbers(name)]
    if not worded:
        return Joined(cells)
    column = max(worded, key=lambda column: len(header[column]))
    spelt = re.sub(r"([!-/:-@\[-^`{-~])", r"\\\1", header[column])  # RE2 escapes only ASCII
    found = cells.rows_with(column, rf"(?i)^\s*{spelt}\s*$").tolist()
    repeats = [row for row in found if list(map(key, cells.row(row))) == list(map(key, header))]
    if not repeats or len(header) == 1:
        return Joined(cells)
    data, titles = np.ones(cells.lines.size, bool), [layout.above]
    for row in repeats:
        data[row], start = False, row
        if layout.units and row + 1 < data.size and cells.row(row + 1) == layout.units:
            data[row + 1] = False
        while start > max(row - _MOST_TITLE_ROWS, 0) and data[start - 1] and not layout.every_row:
            if not layout.margins.is_undated(cells.row(start - 1)):
                break
            start -= 1
        titles.append([cells.row(above) for above in range(start, row)])
        data[start:row] = False
    names = _names(titles)
    if titled := len(set(names)) > 1:
        cells = cells.with_column(names, np.searchsorted(repeats, np.arange(data.size)))
    return Joined(cells.only(data), int((~data).sum()), titled)


def _names(titles: list[list[list[str]]]) -> list[str]:
    """What differs between the titles. The first may have more lines, for the file as a whole."""
    depth, parts = min(map(len, titles)), []
    for line in range(-depth, 0):
        rows = [title[line] for title in titles]
        for index in range(min(map(len, rows))):
            texts = [_WHEN.sub("", row[index]).strip(" ,;:-") for row in rows]
            if len(set(texts)) > 1:
                parts.append(texts)
    return [" ".join(filter(None, own)) for own in zip(*parts, strict=True)]
