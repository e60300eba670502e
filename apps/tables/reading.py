"""From a file to a `Table` with the columns that its reader asks for."""

import os
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from itertools import chain

from coblock.apps.tables.layout import bare_key, find_layout, key
from coblock.apps.tables.source import pieces
from coblock.apps.tables.table import Table
from coblock.protocols.errors import InputError


def read_table(
    path: str | os.PathLike[str],
    required: Sequence[str] = (),
    *,
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
    allow_empty: bool = False,
) -> Table:
    """Read a table. `aliases` gives other headings for a column, the best first.

    A file with no header is accepted if nothing is required; its columns are "1", "2" and so on.
    """
    from coblock.apps.tables.cells import Cells

    path, aliases = os.fspath(path), aliases or {}
    spellings = {name: [name, *aliases.get(name, ())] for name in (*required, *optional, *aliases)}
    known = {key(spelling) for spelling in chain(*spellings.values())}
    source = pieces(path)
    _, top = next(source, (1, ""))
    layout = find_layout(top, known, path)
    body = "".join(top.split("\n", layout.first_line - 1)[layout.first_line - 1 :])
    cells = Cells(chain([(layout.first_line, body)], source), layout, path)
    table = Table(path, layout, cells, spellings)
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
