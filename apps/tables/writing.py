"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import os
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np

from coblock import InputError
from coblock.extend import replace_file

# A spreadsheet set to another separator starts a new cell after ";" or a tab, quoted or not.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[ "\xa0\0]*[=+\-@＝＋－＠])|^(?=[\t\r])')
_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)


def write_csv(
    path: str | os.PathLike[str], columns: Mapping[str, Sequence[Any] | np.ndarray[Any, Any]]
) -> None:
    """Write `columns` of equal length, by heading, to `path` as UTF-8, whole or not at all.

    NaN and None are left empty. Text that a spreadsheet would run gets a leading apostrophe, which
    `read_table` takes off.
    """
    rows = zip(*(map(_cell, _plain(values)) for values in columns.values()), strict=True)
    data = io.BytesIO()
    with io.TextIOWrapper(data, "utf-8", "backslashreplace", newline="") as text:
        csv.writer(text).writerows(chain([map(_cell, columns)], rows))
        text.flush()
        try:
            replace_file(Path(path), data.getvalue())
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _plain(values: Sequence[Any] | np.ndarray[Any, Any]) -> Sequence[Any]:
    if not isinstance(values, np.ndarray):
        return values
    if values.dtype.kind == "M":
        values = np.where(np.isnat(values), "", np.datetime_as_string(values))
    listed: list[Any] = values.tolist()
    return listed


def _cell(value: object) -> object:
    if isinstance(value, float | np.floating):
        # A spreadsheet takes "-inf" for a formula, but not a number too large to hold.
        return "" if value != value else "-1e999" if value == -np.inf else float(value)
    if value is None or isinstance(value, Number):
        return value
    text = str(value)
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)
