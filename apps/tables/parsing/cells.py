"""A table's cells, parsed and held by Apache Arrow. No other module touches that library."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from coblock import InputError
from coblock.apps.tables.numbers import GAPS
from coblock.apps.tables.parsing.layout import Layout, rows
from coblock.extend import Bools, Floats, Ints

_GAPS = pa.array(sorted(GAPS))
# Arrow's own allocator would keep the memory of a table that is long gone.
_POOL = pa.system_memory_pool()


class Cells:
    """Columns of text, by position. `lines` holds each row's line in the file."""

    def __init__(self, table: Any, lines: Ints) -> None:
        self._table, self.lines = table, lines

    @staticmethod
    def parse(pieces: Iterable[tuple[int, str]], layout: Layout, path: str) -> "Cells":
        names = [str(index) for index in range(layout.width)]
        parts = [
            _regular(text, line, layout, names) or _irregular(text, line, layout, names, path)
            for line, text in pieces
        ]
        tables, lines = zip(*parts, strict=True)
        return Cells(pa.concat_tables(tables), np.concatenate(lines))

    @staticmethod
    def of_columns(columns: Sequence[Any]) -> "Cells":
        """From values of any type. Rows count from 1, and numbers keep every digit."""
        table = pa.table({str(index): _as_text(own) for index, own in enumerate(columns)})
        return Cells(table, np.arange(1, table.num_rows + 1))

    def only(self, chosen: Bools) -> "Cells":
        return Cells(self._table.filter(chosen), self.lines[chosen])

    def with_column(self, labels: list[str], codes: Ints) -> "Cells":
        column = pa.array(labels, pa.string()).take(codes)
        return Cells(self._table.append_column(str(self._table.num_columns), column), self.lines)

    def rows_with(self, column: int, pattern: str) -> Ints:
        """The rows whose cell in this column matches the regular expression `pattern`."""
        found = pc.match_substring_regex(self._table[column], pattern)
        return np.flatnonzero(found.to_numpy(zero_copy_only=False))

    def row(self, row: int) -> list[str]:
        """Trimmed, less any empty cells at the end."""
        cells = [self.cell(row, column) for column in range(self._table.num_columns)]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def cell(self, row: int, column: int) -> str:
        return str(self._table[column][row].as_py()).strip()

    def distinct(self, column: int) -> tuple[list[str], Ints]:
        """The column's different texts as they first appear, and which one each row holds."""
        values = pc.utf8_trim_whitespace(self._table[column], memory_pool=_POOL)
        texts = pc.unique(values, memory_pool=_POOL)
        codes = pc.index_in(values, texts, memory_pool=_POOL)
        return texts.to_pylist(), codes.to_numpy().astype(np.int64)

    def plain_numbers(self, column: int, decimal_comma: bool) -> Floats | None:
        """The fast way, with NaN for gaps. None if some cell needs a closer look."""
        values = self._table[column]
        if decimal_comma:
            if pc.any(pc.match_substring_regex(values, r"\.|^\s*[+-]?,\s*$")).as_py():
                return None
            values = pc.replace_substring(values, ",", ".")
        numbers = _cast(values)
        if numbers is None:
            values = pc.ascii_trim_whitespace(values)
            numbers = _cast(pc.if_else(pc.is_in(values, _GAPS), "nan", values))
        return numbers


def _as_text(values: Any) -> Any:
    try:
        if not isinstance(values, pa.Array | pa.ChunkedArray):
            values = pa.array(values, from_pandas=True)
        if pa.types.is_duration(values.type):  # since midnight
            seconds = pc.cast(values, pa.duration("s"), safe=False).cast(pa.int64()).to_pylist()
            values = pa.array(
                [s if s is None else f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]
            )
        return pc.cast(values, pa.string(), memory_pool=_POOL).fill_null("")
    except (pa.ArrowException, OverflowError, TypeError):  # mixed types, or ones that Arrow lacks
        listed = values.to_pylist() if hasattr(values, "to_pylist") else values
        texts = ["" if value is None else str(value) for value in listed]
        return pa.array(["" if text in ("nan", "NaT", "<NA>") else text for text in texts])


def _cast(values: Any) -> Floats | None:
    try:
        # A failing cast is slow, so a few cells are tried first.
        pc.cast(values.slice(0, 1000), pa.float64())
        return np.array(pc.cast(values, pa.float64(), memory_pool=_POOL).to_numpy(), dtype=float)
    except pa.ArrowInvalid:
        return None


def _regular(text: str, line: int, layout: Layout, names: list[str]) -> tuple[Any, Ints] | None:
    """Arrow's parser, for a piece in which every line is one full row."""
    if '"' in text and (text.count('"') % 2 or ' "' in text):
        return None
    data = text.encode()
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(
                delimiter=layout.separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            memory_pool=_POOL,
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != text.count("\n") + (not text.endswith("\n")):
        return None
    if pc.any(pc.match_substring_regex(table[0], r"^([\s\p{Z}]*$|# |```)")).as_py():
        return None
    return table, np.arange(line, line + table.num_rows)


def _irregular(
    text: str, line: int, layout: Layout, names: list[str], path: str
) -> tuple[Any, Ints]:
    """Python's parser, which also takes short and empty rows, and counts lines."""
    found, width = list(rows(text, layout.separator, line, path)), layout.width
    for row in found:
        if len(row.cells) > width:
            advice = "Put quotes around a value that holds the separator"
            other = ", or give the header's line with --header-row" * layout.over_time
            raise InputError(
                f"{path}, line {row.line} has {len(row.cells)} values, but the table has "
                f"{width} column{'s' * (width > 1)}. {advice} {layout.separator!r}{other}."
            )
        row.cells.extend([""] * (width - len(row.cells)))
    columns = {
        name: pa.array([row.cells[index] for row in found], pa.string(), memory_pool=_POOL)
        for index, name in enumerate(names)
    }
    return pa.table(columns), np.array([row.line for row in found], dtype=np.int64)
