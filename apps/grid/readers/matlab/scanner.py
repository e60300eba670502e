"""The text of a MATLAB file, taken a token at a time, or a plain table at once."""

import re

import numpy as np

from coblock.extend import Floats

MAX_TOKENS = 1_000_000  # outside rows of plain numbers

NUMBER = re.compile(r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?(?!\w)", re.A)
NAME = re.compile(r"[A-Za-z]\w*+", re.A)
STRING = re.compile(r"'((?:[^'\n]|'')*+)'|\"((?:[^\"\n]|\"\")*+)\"")
_BLANK = re.compile(r"(?:[^\S\n]++|[%#][^\n]*+|\.\.\.[^\n]*+\n?(?:[^\S\n]*+%[^\n]*+\n)*+)*+")
_BLOCK_COMMENT = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.M)
_PLAIN_TABLE = re.compile(r"(?:[-+\d.eEInf,;\s]++|%[^\n]*+)*+\]", re.A)
_PLAIN_CELLS = re.compile(r"(?:[\s;,]++|'[^'\n]*+'|%[^\n]*+)*+\}")
_PIECE = re.compile(
    r"""[%#][^\n]*+|\.\.\.[^\n]*+\n?|(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+"|[\w \t]++|.""",
    re.S,
)
_CELL = r"(?:[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+|[A-Za-z]\w*+)"
_PLAIN_ROW = re.compile(
    rf"{_CELL}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_CELL})*+(?=[ \t]*+[;\n%\]])", re.A
)


class Refusal(Exception):
    """Something that is not read, and where in the text it stands."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position
        self.line = 0  # set by whoever has the text


class Fatal(Refusal):
    """Ends the reading, even in a statement whose result is never used."""


class Scanner:
    def __init__(self, text: str) -> None:
        self.text, self.position = _without_block_comments(text), 0
        self._tokens = 0
        self._blank = (0, 0)

    def skip(self) -> bool:
        """Pass spaces, comments and continuations. True if any lie just behind."""
        if self.position != self._blank[1] or not self.position:
            match = _BLANK.match(self.text, self.position)
            assert match
            self._blank, self.position = match.span(), match.end()
        return self._blank[0] < self._blank[1]

    def peek(self, length: int = 1) -> str:
        self.skip()
        return self.text[self.position : self.position + length]

    def take(self, *symbols: str) -> str:
        """The first of `symbols` that comes next, or "" for none."""
        self.skip()
        for symbol in symbols:
            if self.text.startswith(symbol, self.position):
                self._advance(self.position + len(symbol))
                return symbol
        return ""

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        self.skip()
        if found := pattern.match(self.text, self.position):
            self._advance(found.end())
        return found

    def expect(self, symbol: str) -> None:
        if not self.take(symbol):
            raise self.unexpected(f", where {symbol!r} should be")

    def unexpected(self, more: str = "") -> Refusal:
        if not self.peek():
            return Refusal(self.position, "the file ends in mid-statement: it is cut short")
        found = self.peek(20).partition("\n")[0]
        return Refusal(
            self.position, f"cannot read {found!r}{more}" if found else "the line ends early"
        )

    def plain_table(self) -> Floats | None:
        """Up to the closing bracket, if that is an even table of plain numbers."""
        found = _PLAIN_TABLE.match(self.text, self.position)
        body = re.sub(r"%[^\n]*+", "", found[0][:-1]) if found and len(found[0]) > 200 else ""
        if (
            not found
            or not body.strip(" \t\n;,")
            or ("," in body and re.search(r",[ \t]*+,", body))
        ):
            return None
        try:
            rows = body.replace(",", " ").replace(";", "\n").split("\n")
            table = np.loadtxt(rows, comments=None, ndmin=2)
        except ValueError:
            return None  # the careful way finds the place
        self._advance(found.end())
        return table

    def plain_row(self) -> list[float | str]:
        """A whole row, if it is only numbers and names."""
        found = self.match(_PLAIN_ROW)
        cells = found[0].replace(",", " ").split() if found else ()
        return [cell if cell[0].isalpha() else float(cell) for cell in cells]

    def plain_names(self) -> bool:
        """Pass a cell array that is only text, up to its closing brace."""
        return bool(self.match(_PLAIN_CELLS))

    def pass_statement(self, start: int) -> bool:
        """Go from `start` to the end of its statement, unread. False if it has no clear end."""
        depth = 0
        for piece in _PIECE.finditer(self.text, start):
            self._advance(piece.start())
            depth += (piece[0] in ("(", "[", "{")) - (piece[0] in (")", "]", "}"))
            if depth < 0 or (piece[0] == "=" and self._assigns(piece.start())):
                return False
            if not depth and piece[0] in (";", ",", "\n"):
                return True
        return False

    def _assigns(self, position: int) -> bool:
        return self.text[position - 1] not in "=<>~!" and not self.text.startswith("==", position)

    def _advance(self, position: int) -> None:
        self.position, self._tokens = position, self._tokens + 1
        if self._tokens > MAX_TOKENS:
            raise Fatal(position, f"over {MAX_TOKENS:,} tokens outside plain tables is too many")


def _without_block_comments(text: str) -> str:
    """Blanked in place, so that positions stay."""
    if "%{" not in text and "#{" not in text:
        return text
    pieces, depth, start, kept = [], 0, 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        if mark[1] == "{":
            start, depth = start if depth else mark.start(), depth + 1
        elif depth and not (depth := depth - 1):
            pieces += [text[kept:start], "%" * (mark.end() - start)]
            kept = mark.end()
    if depth:
        raise Refusal(start, "this block comment never ends: the file may be cut short")
    return "".join([*pieces, text[kept:]])
