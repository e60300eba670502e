"""PSS/E's free format, which its RAW and OPF files share.

Commas or blanks part the fields, and a slash starts a comment. A field that is left out, or empty
between two commas, takes its default. A section ends at a record whose first field is 0.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

# By field: its default, which also gives its type, or only a type if the field must be there.
Defaults: TypeAlias = Mapping[str, Any]

# A quote closes only before a separator, so that a name may hold an apostrophe.
_QUOTED = "|".join(rf"{q}(?:[^{q}]|{q}{q}|{q}(?![\s,/]|$))*+{q}" for q in "'\"")
_FIELD = re.compile(rf"\s*+(?:/.*|({_QUOTED}|[^\s,/]++)\s*+,?|,)")
_BETWEEN_COMMAS = re.compile(rf"\s*+(?:/.*|({_QUOTED}|[^,/]++)\s*+,?|,)")
_LONGEST_LINE = 5000


class Fault(ValueError):
    """What is wrong with a file, and where."""

    def __init__(self, place: str, problem: str) -> None:
        super().__init__(f"{place}: {problem}")


class Row(dict[str, Any]):
    """A record's fields, by name."""

    place = ""  # such as "line 12"

    def fault(self, problem: str) -> Fault:
        return Fault(self.place, problem)


class Lines:
    """A file's lines, but for the blank ones and the comments."""

    def __init__(self, lines: Sequence[str], first: int = 0) -> None:
        self._lines, self._next = lines, first
        self.finished = False  # by the record Q, which leaves all further sections empty
        self.ran_out = False

    @property
    def place(self) -> str:
        return f"line {self._next}"

    def take(self) -> list[str]:
        """The next line's fields. None are left at the end."""
        while self._next < len(self._lines) and not self.finished:
            line = self._lines[self._next]
            self._next += 1
            if len(line) > _LONGEST_LINE:
                raise Fault(self.place, f"it has more than {_LONGEST_LINE} characters")
            if not line.lstrip().startswith("@!") and (fields := split(line)):
                if fields[0] not in ("Q", "q"):
                    return fields
                self.finished = True
        self.ran_out = not self.finished
        return []

    def peek(self) -> list[str]:
        before = self._next, self.finished, self.ran_out
        fields = self.take()
        self._next, self.finished, self.ran_out = before
        return fields

    def section(self) -> Iterator[list[str]]:
        """The first line of each record, up to the section's end."""
        while (fields := self.take()) and fields[0] != "0":
            yield fields

    def continuation(self, what: str) -> list[str]:
        """A further line of a record, which may well start with 0."""
        if not (fields := self.take()):
            raise Fault(self.place, f"the file is cut short inside a {what} record")
        return fields

    def named(self, fields: list[str], names: Sequence[str], defaults: Defaults, what: str) -> Row:
        """The fields of the line last taken."""
        named = dict(zip(names, fields, strict=False))
        if (name := named.get("name") or named.get("label", ""))[:1].isalpha():
            # Other programs write a name with blanks and no quotes, between commas.
            again = split(self._lines[self._next - 1], _BETWEEN_COMMAS)
            others = (own for own in again if own[:1] not in "'\"" and not own.startswith(name))
            if len(again) > 1 and all(len(own.split()) == 1 for own in others):
                named = dict(zip(names, map(str.strip, again), strict=False))
        return typed(named, defaults, self.place, what)


def split(line: str, pattern: re.Pattern[str] = _FIELD) -> list[str]:
    fields: list[str] = pattern.findall(line.rstrip())
    while fields and not fields[-1]:
        fields.pop()
    return fields


def unquoted(text: str) -> str:
    text = text.strip()
    return (text[1:-1] if len(text) > 1 and text[0] == text[-1] in "'\"" else text).strip()


def number(text: Any) -> float:
    """NaN for what is none. Fortran writes an exponent with a D."""
    try:
        return float(text)
    except (TypeError, ValueError):
        try:
            return float(unquoted(str(text)).upper().replace("D", "E"))
        except ValueError:
            return math.nan


def typed(given: Mapping[str, Any], defaults: Defaults, place: str, what: str) -> Row:
    row = Row()
    row.place = place
    for name, default in defaults.items():
        text, kind = given.get(name), default if isinstance(default, type) else type(default)
        if text is None or text == "":
            if default is kind:
                raise Fault(place, f"this {what} record lacks its {name.upper()}")
            row[name] = default
        elif kind is str:
            row[name] = unquoted(str(text)) or default
        elif math.isfinite(value := number(text)) and (kind is float or value % 1 == 0):
            row[name] = kind(value)
        else:
            wanted = "a number" if kind is float else "a whole number"
            problem = f"{name.upper()} is {str(text)[:40]}, and must be {wanted}"
            raise Fault(place, f"in this {what} record, {problem}")
    return row
