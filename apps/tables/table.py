"""A table's columns as typed values, with errors that name the cell."""

import copy
import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from difflib import get_close_matches
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from coblock import InputError
from coblock.apps.tables import unused
from coblock.apps.tables.account import Account, Ledger, alike_warnings
from coblock.apps.tables.dates import UnknownOrder, day_orders, parse_time
from coblock.apps.tables.names import bare_key, key
from coblock.apps.tables.numbers import BadValue, as_numbers, decimal_marks, is_gap, parse_number
from coblock.apps.tables.parsing.layout import Layout
from coblock.apps.tables.parsing.margins import unit_in
from coblock.extend import Bools, Floats, Ints, listing

if TYPE_CHECKING:
    from coblock.apps.tables.parsing.cells import Cells

T = TypeVar("T")
_SAMPLED_ROWS = 40
# No-break and other special spaces become plain ones, and invisible marks go.
_PLAIN_SPACES = dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")
_PLAIN_SPACES |= dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060], "")
_QUOTED_FIGURE = re.compile(r"^'(\d[^']*)'$")
_DEFUSED = re.compile(r"(^|[;\t\n])'(?=\s*[=+\-@])")


TITLES = "(titles)"  # heads the column that is made of the titles of stacked tables


@dataclass(frozen=True)
class Conventions:
    """What the reader and the user have said of a table."""

    spellings: Mapping[str, Sequence[str]]
    missing: set[str] | None  # words for a gap; None if the command takes no such flag
    date_order: str | None  # "day" or "month", whichever comes first
    by_name: bool  # the reader knows its columns' names, and does not search for them
    row_word: str


class Table:
    """A column is given by name, or by position from 0. Rows count from 0 too.

    A column that is asked for by name counts as used. See `account` for the rest.
    """

    def __init__(
        self,
        path: str,
        layout: Layout,
        cells: "Cells",
        conventions: Conventions,
        skipped: dict[str, int],
    ) -> None:
        self.above, self.ledger = layout.above, Ledger(cells.lines.size, skipped)
        self._conventions, self._missing = conventions, conventions.missing
        self._ids = np.arange(cells.lines.size)  # each row's place before any `only`
        self.path, self.lines, self.has_header = path, cells.lines, layout.header is not None
        header = layout.header or [str(number + 1) for number in range(layout.width)]
        # As written in the file; "" for a column without a heading.
        self.names = [_tidy(name) for name in header] + [""] * (layout.width - len(header))
        self._layout, self._cells, self._spellings = layout, cells, conventions.spellings
        self._positions: dict[tuple[int, str], list[int]] = defaultdict(list)
        for index, name in enumerate(self.names):
            for strictness, form in enumerate((key(name), bare_key(name))):
                self._positions[strictness, form].append(index)

    def __len__(self) -> int:
        return int(self.lines.size)

    def __contains__(self, name: str) -> bool:
        return bool(self.matches(name))

    def only(self, chosen: Bools, why: str = "left out") -> "Table":
        """The same table with only the `chosen` rows. The others count as dropped, for `why`."""
        self.drop(~chosen, why)
        part = copy.copy(self)
        part._cells, part._ids = self._cells.only(chosen), self._ids[chosen]
        part.lines = part._cells.lines
        return part

    def take(self, columns: Iterable[str | int], use: str) -> None:
        """Record that these `columns` were taken as `use`, such as "the time"."""
        for column in columns:
            self.ledger.uses[self.position(column)] = use

    def leave(self, columns: Iterable[str | int], why: str) -> None:
        """Record `why` these `columns` are not used. No warning is then given of them."""
        for index in list(map(self.position, columns)):
            self.ledger.uses.pop(index, None)
            self.ledger.reasons[index] = why

    def drop(self, rows: Bools | Ints, why: str) -> None:
        """Record that these `rows` do not count, and `why`. They stay in the table."""
        self.ledger.mark(self._ids[rows], "dropped", why)

    def merge(self, rows: Bools | Ints, why: str) -> None:
        """Record that these `rows` were folded into earlier ones, and `why`."""
        self.ledger.mark(self._ids[rows], "merged", why)

    def check_names(self, column: str | int) -> None:
        """Warn of names in `column`, if there is one, that differ only in case or punctuation."""
        if not self._absent(column):
            where = f"In {self.path}, under {self.heading(self.position(column))}"
            self.ledger.warnings += alike_warnings(self.categories(column, "")[0], where)

    def account(self) -> Account:
        """What became of each column and row, once the reading is done.

        `ledger.notes` and `ledger.warnings` take the reader's own sentences, and `ledger.missing`
        its count of absent rows. Warnings are added for an unused column that looks as if it
        matters, and for a result that rests on under half of the rows.
        """
        warnings, by_name = [], self._conventions.by_name
        for index, name in enumerate(self.names):
            if index in self.ledger.uses or index in self.ledger.reasons:
                continue
            if self.is_empty(index):
                self.leave([index], "empty")
            elif len(self) and unused.are_quantities(self.sample(index)):
                warnings.append(
                    f"In {self.path}, {self.heading(index)} is not used, since its numbers have "
                    "units beside them. Put the unit in the heading."
                )
            elif self.has_header and unused.may_matter(name, by_name):
                labels = self.categories(index, "")[0]
                if why := unused.concern(name, labels, self.is_numeric(index), by_name):
                    warnings.append(
                        f"In {self.path}, {self.heading(index)} is not used, but {why}."
                    )
        named = (name if self.has_header else "" for name in self.names)
        headings = [name or f"column {index + 1}" for index, name in enumerate(named)]
        return self.ledger.close(self.path, headings, warnings)

    def is_empty(self, column: int) -> bool:
        """Whether it holds nothing but gaps."""
        if len(self) and self.sample(column):
            return False
        return all(map(self.is_gap, self.categories(column, "")[0]))

    def unit(self, column: str | int) -> str:
        """As its heading or a row of units gives it; empty if neither does."""
        if self._absent(column) or not self.has_header:
            return ""
        index, units = self.position(column), self._layout.units
        return units[index].strip("()[]-") if index < len(units) else unit_in(self.names[index])

    def date_orders(self, texts: Iterable[str]) -> set[str]:
        """Which of "day" and "month" comes first: as the user said, or as `texts` prove."""
        stated = self._conventions.date_order
        return {stated} if stated else day_orders(texts)

    def place(self, *rows: int) -> str:
        """`file, line 3`, or `file, lines 3 and 8`."""
        word = self._conventions.row_word + "s" * (len(rows) > 1)
        return f"{self.path}, {word} {' and '.join(str(self.lines[row]) for row in rows)}"

    def heading(self, column: int) -> str:
        """The column, as a message names it."""
        named = self.has_header and self.names[column]
        return repr(self.names[column]) if named else f"column {column + 1}"

    def sample(self, column: int) -> list[str]:
        """The different texts, gaps aside, of the first rows and some spread over the others."""
        others = np.random.default_rng(0).integers(len(self), size=_SAMPLED_ROWS)
        rows = sorted({*range(min(len(self), 8)), *others.tolist()})
        texts = dict.fromkeys(_tidy(self._cells.cell(row, column)) for row in rows)
        return [text for text in texts if not self.is_gap(text)]

    def mentions(self, column: int, pattern: str) -> bool:
        """Whether the regular expression `pattern` is found in any cell of the column."""
        return bool(self._cells.rows_with(column, pattern).size)

    def is_gap(self, text: str) -> bool:
        """Whether it is a word for a gap. Numbers that are codes for one are left to the caller."""
        return is_gap(text) or (text.casefold() in (self._missing or ()) and not as_numbers(text))

    def matches(self, name: str) -> list[int]:
        """The columns that answer to `name`. Unlike `position`, it counts none as used."""
        for spelling in self._spellings.get(name, [name]):
            for strictness in (0, 1):
                if found := self._positions.get((strictness, key(spelling))):
                    return found
        return []

    def position(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        found = self.matches(column)
        if len(found) > 1:
            found = [index for index in found if self.names[index] == column] or found
        if len(found) > 1:
            twins = " and ".join(f"{index + 1} ({self.names[index]!r})" for index in found[:2])
            raise InputError(f"{self.path}: columns {twins} both give {column!r}. Keep one.")
        if not found:
            raise InputError(f"{self.path} has no column {column!r}. {self._advice(column)}")
        self.ledger.uses.setdefault(found[0], column)
        return found[0]

    def text(self, column: str | int, default: str | None = None) -> list[str]:
        """Trimmed text. Only an empty cell is a gap, since "NA" may be a name."""
        labels, codes = self.categories(column, default)
        return [labels[code] for code in codes.tolist()]

    def categories(self, column: str | int, default: str | None = None) -> tuple[list[str], Ints]:
        """`text` for long files: the different texts as they first appear, and each row's."""
        if default is not None and self._absent(column):
            return [default], np.zeros(len(self), dtype=np.int64)
        texts, codes = self._cells.distinct(self.position(column))
        if default is None and "" in texts:
            self.require(codes != texts.index(""), column, "needs a value")
        labels: dict[str, int] = {}
        merged = [labels.setdefault(_tidy(text) or default or "", len(labels)) for text in texts]
        return list(labels), np.array(merged, dtype=np.int64)[codes]

    def numbers(
        self, column: str | int, default: float | None = None, *, infinite: bool = False
    ) -> Floats:
        """Finite numbers, unless `infinite`. Pass `default=np.nan` to keep the gaps."""
        if default is not None and self._absent(column):
            return np.full(len(self), float(default))
        index, marks = self.position(column), self._layout.decimal_marks
        values = self._cells.plain_numbers(index, "," in marks)
        if values is not None and not marks and self._layout.separator == ";":
            self._check_thousands(index)
        if values is None:
            texts, codes = self._cells.distinct(index)
            marks = decimal_marks(texts) or marks
            if not marks and self._layout.separator == ";" and "." not in "".join(texts):
                marks = {","}  # which is why such files have semicolons
            parsed = self._parsed(index, texts, codes, lambda text: self._number(text, marks))
            values = np.array(parsed, dtype=float)[codes]
        if not infinite:
            self.require(~np.isinf(values), index, "is not a finite number")
        if default is None:
            self.require(~np.isnan(values), index, "is a gap, and a number is needed")
        else:
            values[np.isnan(values)] = default
        return values

    def matrix(self, columns: Sequence[str | int], default: float | None = None) -> Floats:
        """Several columns of `numbers`, side by side."""
        matrix = np.empty((len(columns), len(self)))
        for values, column in zip(matrix, columns, strict=True):
            values[:] = self.numbers(column, default)
        return matrix.T

    def integers(self, column: str | int, default: int | None = None) -> Ints:
        values = self.numbers(column, default)
        self.require(values == np.round(values), column, "is not a whole number")
        self.require(np.abs(values) < 2**53, column, "is too large")
        return values.astype(np.int64)

    def times(self, column: str | int) -> NDArray[np.datetime64]:
        """To the second, as the clock on the wall showed them."""
        times, codes = self._times(self.position(column))
        return np.array([time.replace(tzinfo=None) for time in times], "datetime64[s]")[codes]

    def utc_times(self, column: int) -> Ints | None:
        """In seconds, if every time states its offset from UTC."""
        try:
            if not parse_time(_tidy(self._cells.cell(0, column)), {"day"}).tzinfo:
                return None
        except BadValue:
            pass  # the month may come first
        times, codes = self._times(column)
        if not all(time.tzinfo for time in times):
            return None
        return np.array([time.timestamp() for time in times]).astype(np.int64)[codes]

    def parsed(self, column: str | int, parse: Callable[[str], T]) -> tuple[list[T], Ints]:
        """`categories`, each put through `parse`, which refuses a text by a `BadValue`."""
        texts, codes = self.categories(column)
        return self._parsed(self.position(column), texts, codes, parse), codes

    def is_numeric(self, column: str | int) -> bool:
        """Whether most cells that are not gaps hold numbers, so that the others are mistakes."""
        index = self.position(column)
        if self._cells.plain_numbers(index, False) is not None:
            return True
        texts, codes = self._cells.distinct(index)
        votes = [0 if self.is_gap(text) else 1 if as_numbers(text) else -1 for text in texts]
        return bool(np.array(votes)[codes].sum() >= 0)

    def error(self, row: int, column: str | int | None, problem: str) -> InputError:
        """`file, line 3, column 'cost': '-2' <problem>.`, or with no column, of the whole row."""
        place = self.place(row)
        problem += "" if problem.endswith((".", "?")) else "."
        if column is None:
            return InputError(f"{place}: {problem}")
        if self._absent(column):
            return InputError(f"{place}: the absent column {column!r} {problem}")
        index = self.position(column)
        value = self._cells.cell(int(row), index)
        shown = repr(value[:60] + "…" * (len(value) > 60)) if value else "the empty cell"
        name = repr(self.names[index]) if self.has_header and self.names[index] else index + 1
        return InputError(f"{place}, column {name}: {shown} {problem}")

    def require(self, holds: ArrayLike, column: str | int | None, problem: str) -> None:
        """Raise `error` for the first row of which `holds` is false."""
        if not np.all(holds):
            raise self.error(int(np.argmin(holds)), column, problem)

    def date_advice(self) -> str:
        """What follows a complaint that the order of day and month is not known."""
        if self._missing is None:
            return ". Write dates as 2024-01-31"
        return ". Say which, with --dates day-first or --dates month-first"

    def _check_thousands(self, index: int) -> None:
        """Semicolons usually go with decimal commas, and then 1.250 is over a thousand."""
        if self.mentions(index, r"\.") and not decimal_marks(self._cells.distinct(index)[0]):
            self.ledger.warnings.append(
                f"In {self.path}, the points under {self.heading(index)} are taken as decimal "
                "points. If they mark thousands, save the file without them."
            )

    def _number(self, text: str, marks: set[str]) -> float:
        if self.is_gap(text):
            return np.nan
        if self._missing is not None and not as_numbers(text):
            word = (
                text.lstrip("+-.,0123456789 ") or text
            )  # some networks mark a bad reading, as 12#
            if word.casefold() in self._missing and not as_numbers(word):
                return np.nan
            if not any(map(str.isdigit, word)):
                flag = f"--missing {shlex.quote(word[:60])}"
                raise BadValue(f"is not a number. If it stands for a gap, give {flag}")
        return parse_number(text, marks)

    def _times(self, index: int) -> tuple[list[datetime], Ints]:
        texts, codes = self.categories(index)
        orders = self.date_orders(texts)
        return self._parsed(index, texts, codes, lambda text: parse_time(text, orders)), codes

    def _parsed(
        self, index: int, texts: list[str], codes: Ints, parse: Callable[[str], T]
    ) -> list[T]:
        values: list[T] = []
        for code, text in enumerate(texts):
            try:
                values.append(parse(text))
            except BadValue as problem:
                advice = self.date_advice() if isinstance(problem, UnknownOrder) else ""
                row = int(np.argmax(codes == code))
                raise self.error(row, index, f"{problem}{advice}") from None
        return values

    def _absent(self, column: str | int) -> bool:
        return isinstance(column, str) and column not in self

    def _advice(self, name: str) -> str:
        if not self.has_header:
            return "It seems to have no header: add a first row that names the columns."
        taken = {index for other in self._spellings for index in self.matches(other)}
        free = {bare_key(text): text for i, text in enumerate(self.names) if i not in taken}
        for spelling in self._spellings.get(name, [name]):
            if close := get_close_matches(key(spelling), free, 1, 0.7):
                return f"Did you mean {free[close[0]]!r} to be it?"
        return f"Its columns are {listing([repr(text[:40]) for text in self.names if text], 20)}."


def _tidy(text: str) -> str:
    if text.startswith('="') and text.endswith('"'):  # how exports keep a long number as text
        text = text[2:-1]
    if "'" in text:
        text = _QUOTED_FIGURE.sub(r"\1", text)
        text = _DEFUSED.sub(r"\1", text)
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).translate(_PLAIN_SPACES).strip()
