"""From a file or a DataFrame to a `Table` with the columns that its reader asks for."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import chain
from numbers import Integral
from typing import TYPE_CHECKING

from coblock import InputError
from coblock.apps.tables.names import bare_key, key
from coblock.apps.tables.parsing.frames import Source, frame_columns, source_name
from coblock.apps.tables.parsing.layout import Layout, find_layout, rows
from coblock.apps.tables.parsing.memory import within_memory
from coblock.apps.tables.parsing.source import pieces
from coblock.apps.tables.table import TITLES, Conventions, Table

if TYPE_CHECKING:
    from coblock.apps.tables.parsing.cells import Cells

DATE_ORDERS = {"day-first": "day", "month-first": "month"}
_FOOTER_CHARACTERS = 10_000


def read_table(
    path: Source,
    required: Sequence[str] = (),
    *,
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
    allow_empty: bool = False,
    missing: Collection[str] | None = None,
    every_row: bool = False,
    header_row: int | None = None,
    dates: str | None = None,
) -> Table:
    """Read a table.

    Args:
        path: A file, a DataFrame, or a dict of columns. `Named(name, frame)` names it in messages.
        required: The columns that it must have. If there are none, a file needs no header, and
            its columns are then "1", "2" and so on.
        optional: Columns that it may have. A near miss of one is refused.
        aliases: Other headings for a column, the best first.
        allow_empty: Accept a header without rows.
        missing: The user's own words for a gap. Give it, even empty, only for readings over time:
            messages then advise the flags `--missing`, `--dates` and `--header-row`.
        every_row: Take no row below the header for units or a footer. This is for a table whose
            columns mix numbers and names, and of which no row may be lost.
        header_row: The header's line in a file, from 1, or 0 for none. By default it is found.
        dates: "day-first" or "month-first". By default some date must settle it.
    """
    from coblock.apps.tables.parsing.cells import Cells

    if dates is not None and dates not in DATE_ORDERS:
        raise InputError(f"--dates takes day-first or month-first, not {dates!r}.")
    if header_row is not None and not (isinstance(header_row, Integral) and 0 <= header_row < 1e6):
        raise InputError(f"--header-row takes a line's number, or 0 for none, not {header_row!r}.")
    source, path, aliases = path, source_name(path), aliases or {}
    spellings = {name: [name, *aliases.get(name, ())] for name in (*required, *optional, *aliases)}
    known = {key(spelling) for spelling in chain(*spellings.values())}
    with within_memory(path):
        if isinstance(source, str | os.PathLike):
            layout, cells, skipped = _parse(path, known, every_row, header_row, missing is not None)
        else:
            header, columns = frame_columns(source)
            layout, cells, skipped = Layout(header, len(header)), Cells.of_columns(columns), {}
    conventions = Conventions(
        spellings,
        None if missing is None else {text.casefold() for text in missing},
        DATE_ORDERS.get(dates or ""),
        by_name=bool(required or optional or every_row),
        row_word="line" if isinstance(source, str | os.PathLike) else "row",
    )
    table = Table(path, layout, cells, conventions, skipped)
    for name in required:
        table.position(name)
    strangers = {bare_key(name): name for name in table.names if bare_key(name) not in known}
    for name in optional:
        # Left alone, a misspelt column would quietly give way to its default.
        if name not in table and (close := get_close_matches(key(name), strangers, 1, 0.8)):
            raise InputError(
                f"{path}: the column {strangers[close[0]]!r} is not known. Did you mean {name!r}? "
                "If not, give it a less similar name."
            )
    if not len(table) and not allow_empty:
        raise InputError(f"{path} has a header but no rows of data.")
    return table


def _parse(
    path: str, known: set[str], every_row: bool, header_row: int | None, over_time: bool
) -> tuple[Layout, "Cells", dict[str, int]]:
    """The last is the number of lines that are no data, by kind."""
    from coblock.apps.tables.parsing.cells import Cells
    from coblock.apps.tables.parsing.sections import join_sections

    source = pieces(path)
    _, top = next(source, (1, ""))
    layout = find_layout(top, known, path, every_row, header_row, over_time)
    body = "".join(top.split("\n", layout.first_line - 1)[layout.first_line - 1 :])
    data = _Data(layout, (layout.first_line, body), source)
    joined = join_sections(Cells.parse(data, layout, path), layout)
    if joined.titled and layout.header:
        header = layout.header + [""] * (layout.width - len(layout.header))
        layout = replace(layout, header=[*header, TITLES], width=layout.width + 1)
    skipped = {
        "above the table": len(layout.above),
        "of units": int(bool(layout.units)),
        "of repeated headers and titles": joined.skipped,
        "of totals or remarks at the end": data.footer_rows,
    }
    return layout, joined.cells, skipped


class _Data:
    """The pieces of text below the header, less the footer."""

    def __init__(
        self, layout: Layout, first: tuple[int, str], others: Iterator[tuple[int, str]]
    ) -> None:
        self._layout, self._first, self._others = layout, first, others
        self.footer_rows = 0

    def __iter__(self) -> Iterator[tuple[int, str]]:
        line, text = self._first
        for next_line, next_text in self._others:
            if len(next_text) < _FOOTER_CHARACTERS:
                text += next_text
            else:
                yield line, text
                line, text = next_line, next_text
        yield line, text if self._layout.every_row else self._without_footer(text)

    def _without_footer(self, text: str) -> str:
        start = text.rfind("\n", 0, max(len(text) - _FOOTER_CHARACTERS, 0)) + 1
        try:
            last = list(rows(text[start:], self._layout.separator, 0, ""))[start == 0 :]
        except InputError:  # cut inside quotes, or a fault that reading the data will report
            return text
        self.footer_rows = self._layout.margins.footer_length([row.cells for row in last])
        if not self.footer_rows:
            return text
        kept = text[start:].split("\n")[: last[-self.footer_rows].line]
        return text[:start] + "".join(f"{line}\n" for line in kept)
