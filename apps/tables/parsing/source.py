"""A table's file as pieces of CSV text, whatever it was saved as."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any, TextIO

from coblock import InputError
from coblock.apps.tables.parsing.memory import allowed_bytes
from coblock.extend import decoded, missing_extra, open_bytes

LIMIT_BYTES = 8 << 30
_WORKBOOK_LIMIT_BYTES = 1 << 30
_BEST_COMPRESSION = 1032  # that gzip can reach
_PIECE = 4 << 20
_MOST_LINES_IN_A_CELL = 1000
# Bytes that are not UTF-8 arrive as surrogates. Western text has them singly or in pairs; other
# scripts have longer runs, or bytes that Windows-1252 hardly uses.
_NOT_WESTERN = re.compile(
    r"[\udc81\udc83\udc8d\udc8f\udc90\udc9d]"
    r"|[\udc80-\udcff][^\0-\x7f]{2}|[^\0-\x7f]{2}[\udc80-\udcff]"
)
_STRAY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def pieces(path: str) -> Iterator[tuple[int, str]]:
    """Runs of whole rows, each with the number of its first line."""
    # Its cells take as much memory as its text, and its numbers as much again.
    limit = min(LIMIT_BYTES, allowed_bytes() // 2)
    _require_unpacks_within(path, limit)
    with open_bytes(path, limit_bytes=limit) as data:
        start = data.peek(4)[:4]
        if start == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{path} is an .xls or encrypted workbook. Save it as .xlsx or CSV.")
        zipped = start == b"PK\x03\x04"
        text = _sheet(data, path) if zipped else decoded(data, path, "surrogateescape")
        line = 1
        while piece := text.read(_PIECE):
            piece = _western(_completed(piece, text, path), path, line)
            yield line, piece.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")
            line += piece.count("\n")


def _require_unpacks_within(path: str, limit: int) -> None:
    """A gzip file does not state its size, and counting is far quicker than parsing."""
    if not os.path.isfile(path) or os.path.getsize(path) * _BEST_COMPRESSION < limit:
        return
    with open_bytes(path, limit_bytes=limit) as data, open(path, "rb") as packed:
        if packed.read(2) == b"\x1f\x8b":
            while data.read(1 << 18):
                pass


def _completed(piece: str, text: TextIO, path: str) -> str:
    """`piece` read on to the end of its last row, which quotes may carry over several lines."""
    parts, quotes = [piece], piece.count('"')
    for _ in range(_MOST_LINES_IN_A_CELL):
        parts.append(text.readline(_PIECE))
        if len(parts[-1]) == _PIECE:
            raise InputError(f"{path} is not a table: a line is over {_PIECE >> 20} MiB long.")
        quotes += parts[-1].count('"')
        if quotes % 2 == 0:
            break
    return "".join(parts)


def _western(piece: str, path: str, line: int) -> str:
    if piece.isascii():
        return piece
    if found := _NOT_WESTERN.search(piece):
        line += piece.count("\n", 0, found.start())
        raise InputError(
            f"{path}, line {line}: the encoding is neither UTF-8 nor Windows-1252, and the file "
            "does not say which code page it is. Save it as UTF-8 (in Excel, 'CSV UTF-8')."
        )
    return piece.translate(_STRAY)


def _sheet(data: io.BufferedReader, path: str) -> TextIO:
    """The first visible sheet that holds anything, as CSV with a line for each row."""
    limit = min(_WORKBOOK_LIMIT_BYTES, allowed_bytes() // 4)
    too_large = InputError(
        f"{path} is too large: a workbook may unpack to {limit >> 20:,} MiB. Save it as CSV."
    )
    if os.path.isfile(path) and os.path.getsize(path) > limit:
        raise too_large
    content = b"".join(islice(iter(partial(data.read, 1 << 20), b""), (limit >> 20) + 2))
    if len(content) > limit:  # from a pipe, or gzipped
        raise too_large
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError):
        raise InputError(f"{path}: the workbook is damaged or cut short.") from None
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError(
            f"{path} is a zip archive but no .xlsx workbook. Give a CSV or .xlsx file."
        )
    if sum(member.file_size for member in members) > limit:
        raise too_large
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise missing_extra(f"Reading the workbook {path}", "xlsx") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = (_as_csv(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible")
            return io.StringIO(next((text for text in sheets if text.strip(',"\n')), ""))
    except MemoryError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"{path}: the workbook is damaged ({type(error).__name__}).") from None


def _as_csv(sheet: Any) -> str:
    sheet.reset_dimensions()  # some writers state the size wrongly
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [" ".join(cell.splitlines()) if isinstance(cell, str) else cell for cell in row]
        for row in sheet.iter_rows(values_only=True)
    )
    return text.getvalue()
