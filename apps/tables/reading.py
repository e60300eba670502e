"""From a file to a `Table` with the columns that its reader asks for."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import chain

from coblock import InputError
from coblock.apps.tables.names import bare_key, key
from coblock.apps.tables.parsing.layout import Layout, find_layout, rows
from coblock.apps.tables.parsing.source import pieces
from coblock.apps.tables.table import Table

_FOOTER_CHARACTERS = 10_000


def read_table(
    path: str | os.PathLike[str],
    required: Sequence[str] = (),
    *,
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
    allow_empty: bool = False,
    missing: Collection[str] | None = None,
    every_row: bool = False,
) -> Table:
    """Read a table. `aliases` gives other headings for a column, the best first.

    A file with no header is accepted if nothing is required; its columns are "1", "2" and so on.
    `missing` holds the user's own words for a gap, where the command takes any.
    With `every_row`, none below the header is taken for units or a footer: for a table whose
    columns mix numbers and names, and of which no row may be lost.
    """
    from coblock.apps.tables.parsing.cells import Cells

    path, aliases = os.fspath(path), aliases or {}
    spellings = {name: [name, *aliases.get(name, ())] for name in (*required, *optional, *aliases)}
    known = {key(spelling) for spelling in chain(*spellings.values())}
    source = pieces(path)
    _, top = next(source, (1, ""))
    layout = find_layout(top, known, path, every_row)
    body = "".join(top.split("\n", layout.first_line - 1)[layout.first_line - 1 :])
    data = _Data(layout, (layout.first_line, body), source)
    cells = Cells(data, layout, path)
    table = Table(path, layout, cells, spellings, data.footer_rows, missing)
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
