"""The part of MATLAB's grammar that case files use, from text to a tree."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from coblock.apps.grid.readers.matlab.scanner import NAME, NUMBER, STRING, Fatal, Refusal, Scanner

MAX_DEPTH = 32

# From the loosest binding to the tightest.
_LEVELS = ("||", "&&", "|", "&", "== ~= != <= >= < >", ":", "+ -", ".* ./ * /")
_LEVEL = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols.split()}
_OPERATOR = re.compile("|".join(map(re.escape, sorted(_LEVEL, key=len, reverse=True))))
_KEYWORD = re.compile(
    r"(if|elseif|else|end(?:if|for|while|function)?|for|while|switch|try|function|return)\b"
)
_HEADER = re.compile(r"function\b(?:([\w\s,\[\].]{0,500})=)?[^\n%]*+")
_HARMLESS = re.compile(r"(?:clc|format|close)\b(?:[ \t]++[a-z]++)*+(?=[ \t]*+[;,\n%])")
_LOOP = re.compile(r"([A-Za-z]\w*+)[ \t]*+=[^=;%]*+;?[ \t]*+(?:%.*+)?")
_LINE = re.compile(r"[^\n]*+")


class Node(NamedTuple):
    kind: str
    position: int
    parts: tuple[Any, ...]


class Parser(Scanner):
    _depth = 0

    def file(self) -> tuple[list[str], list[Node]]:
        """The outputs of the file's function, if it has one, and its statements."""
        while self.take("\n"):
            pass
        header = self.match(_HEADER)
        statements, _ = self._block()
        return NAME.findall(header[1] or "") if header else [], statements

    def _block(self) -> tuple[list[Node], str]:
        """Statements, and the keyword that ends them: "" at the end of the file."""
        statements: list[Node] = []
        while True:
            while self.take("\n", ";", ",") or self.match(_HARMLESS):
                pass
            start, keyword = self.position, self.match(_KEYWORD)
            word = keyword[0] if keyword else ""
            if word.startswith(("end", "else", "function")) or not (word or self.peek()):
                if not self._depth and word not in ("", "function"):
                    self._check_nothing_follows(start, word)
                return statements, word
            if word == "if":
                statements.append(self._conditional(start))
            elif word == "return":
                statements.append(Node("return", start, ()))
            elif word:
                statements.append(self._unevaluated(start, word))
            else:
                statements.append(self._statement(start))

    def _unevaluated(self, start: int, word: str) -> Node:
        """A plain loop only spoils what it assigns to. Any other block refuses the file."""
        header, reason = self.match(_LINE), f"a {word!r} block is not evaluated"
        body, _ = self._body(start)
        if word == "for" and header and (counter := _LOOP.fullmatch(header[0])):
            first = Node("assign", start, (Node("name", start, (counter[1],)), 0.0))
            return Node("loop", start, (reason, [first, *body]))
        return Node("refused", start, (reason,))

    def _check_nothing_follows(self, start: int, word: str) -> None:
        while self.take("\n", ";"):
            pass
        if word.startswith("else") or self.peek(8) not in ("", "function"):
            raise Refusal(start, f"this {word!r} belongs to no block")

    def _body(self, start: int) -> tuple[list[Node], str]:
        with self._nested():
            statements, ending = self._block()
        if ending in ("", "function"):
            raise Refusal(start, "this block never ends: the file may be cut short")
        return statements, ending

    def _conditional(self, start: int) -> Node:
        branches, ending = [], "elseif"
        while ending.startswith("else"):
            condition = self._expression() if ending == "elseif" else 1.0
            body, ending = self._body(start)
            branches.append((condition, body))
        return Node("if", start, tuple(branches))

    def _statement(self, start: int) -> Node:
        target = self._expression()
        node = Node("bare", start, (target,))
        if self.take("="):
            node = Node("assign", start, (target, self._source()))
        # Cut at "/ 1", a file that ends in "/ 1e3;" would still make sense.
        closed = not self.peek() and self.text.rstrip()[-1] in "]}"
        if not closed and self.peek() not in ("\n", ";", ","):
            raise self.unexpected()
        return node

    def _source(self) -> Any:
        """The right side of an assignment. One beyond this grammar only spoils its target."""
        start, depth = self.position, self._depth
        try:
            source = self._expression()
            if self.peek() not in ("", "\n", ";", ","):
                raise self.unexpected()
        except Refusal as refusal:
            if isinstance(refusal, Fatal) or not self.pass_statement(start):
                raise
            self._depth = depth
            return Node("unreadable", refusal.position, (str(refusal),))
        return source

    def _expression(self, in_row: bool = False, level: int = 0) -> Any:
        """A plain number is a float, and all else a `Node`."""
        left, operands = self._unary(in_row), 0
        while True:
            spaced = self.skip()
            start, found = self.position, _OPERATOR.match(self.text, self.position)
            if not found or _LEVEL[symbol := found[0]] < level:
                return left
            if in_row and spaced and symbol in "+-" and not self.peek(2)[1:].isspace():
                return left  # [1 -2] is two cells, and [1 - 2] one
            self.take(symbol)
            right, operands = self._expression(in_row, _LEVEL[symbol] + 1), operands + 1
            if operands > 4 * MAX_DEPTH:
                raise Fatal(start, f"a chain of over {4 * MAX_DEPTH} operators is too long")
            if (
                symbol == ":"
                and isinstance(left, Node)
                and left[0] == "range"
                and len(left[2]) == 2
            ):
                left = Node("range", start, (*left.parts, right))
            elif symbol == ":":
                left = Node("range", start, (left, right))
            else:
                left = Node("operator", start, (symbol, left, right))

    def _unary(self, in_row: bool, exponent: bool = False) -> Any:
        with self._nested():
            if sign := self.take("-", "+", "~", "!"):
                start, operand = self.position, self._unary(in_row, exponent)
                if isinstance(operand, float) and sign in "+-":
                    return -operand if sign == "-" else operand
                return Node("sign", start, (sign, operand))
            value = self._primary(in_row)
            for _ in range(MAX_DEPTH):
                apart, start = self.skip() and in_row, self.position
                if not exponent and (power := self.take("^", ".^")):
                    value = Node("operator", start, (power, value, self._unary(in_row, True)))
                elif apart:
                    return value
                elif self.take("("):
                    value = Node("index", start, (value, *self._arguments()))
                elif self.take("'", ".'"):
                    value = Node("transpose", start, (value,))
                elif self.peek(2)[1:].isalpha() and self.take(".") and (field := self.match(NAME)):
                    value = Node("field", start, (value, field[0]))
                elif self.take("{"):
                    value = Node(
                        "index", start, (value, Node("cell", start, self._rows(start, "}")))
                    )
                else:
                    return value
            raise self._too_deep()

    def _primary(self, in_row: bool) -> Any:
        self.skip()
        start = self.position
        if number := self.match(NUMBER):
            return float(number[0].lower().replace("d", "e"))
        if name := self.match(NAME):
            return Node("name", start, (name[0],))
        if text := self.match(STRING):
            return Node("value", start, (text[1] or text[2] or "",))
        if self.take("("):
            inner = self._expression()
            self.expect(")")
            return (
                Node("sign", start, ("+", inner))
                if getattr(inner, "kind", "") == "range"
                else inner
            )
        if self.take("["):
            table = self.plain_table()
            return (
                Node("matrix", start, self._rows(start, "]"))
                if table is None
                else Node("value", start, (table,))
            )
        if self.take("{"):
            return Node("cell", start, () if self.plain_names() else self._rows(start, "}"))
        raise self.unexpected()

    def _arguments(self) -> list[Any]:
        arguments: list[Any] = []
        while not self.take(")"):
            if arguments:
                self.expect(",")
            arguments.append(
                Node("all", self.position, ()) if self.take(":") else self._expression()
            )
        return arguments

    def _rows(self, start: int, closing: str) -> tuple[tuple[int, list[Any]], ...]:
        rows = []
        while not self.take(closing):
            if self.take(";", "\n"):
                continue
            position = self.position
            cells: list[Any] = [
                Node("name", position, (cell,)) if isinstance(cell, str) else cell
                for cell in self.plain_row()
            ]
            while self.peek() not in (";", "\n", closing):
                if not self.peek() or self.peek() == "=":
                    raise Refusal(start, "this table is never closed: the file may be cut short")
                if cells and not self.skip() and self.text[self.position - 1] != ",":
                    raise self.unexpected()
                # [~, x] = f leaves an output out.
                cells.append(
                    0.0 if self.peek(2) == "~," and self.take("~") else self._expression(True)
                )
                self.take(",")
            rows.append((position, cells))
        return tuple(rows)

    @contextlib.contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self._too_deep()
        yield
        self._depth -= 1

    def _too_deep(self) -> Refusal:
        return Fatal(self.position, f"nesting of over {MAX_DEPTH} levels is too deep")
