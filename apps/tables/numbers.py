"""Numbers as people write them, and the ways to write that there is none."""

import math
import re
import unicodedata
from collections.abc import Iterable

_GAP_WORDS = (
    *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"),
    *("no data", "nodata", "missing", "invalid", "unavailable"),
)
GAPS = frozenset({"", "-", "--", "---", "–", "—", "?", ".", "NaN", "NaT"}) | {
    spell(word) for word in _GAP_WORDS for spell in (str.lower, str.upper, str.capitalize)
}

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT,
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)


class BadValue(ValueError):
    """What is wrong with a cell, worded to follow its quoted text."""


def is_gap(text: str) -> bool:
    return text.lower().replace("\xa0", " ") in GAPS


def as_numbers(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark with which it is a number."""
    if not text.isascii():
        # Not NFKC as a whole, which would read 10² as 102.
        text = "".join(
            unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c
            for c in text
        )
        text = text.replace("−", "-").replace("–", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if _INFINITE.fullmatch(text):
        return dict.fromkeys(_SPELLINGS, -math.inf if text[0] == "-" else math.inf)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some number among `texts` can only be read with."""
    marked = (as_numbers(text) for text in texts if "," in text or "." in text)
    return {mark for found in marked if len(found) == 1 for mark in found}


def parse_number(text: str, marks: set[str]) -> float:
    """NaN for a gap. `marks`, the decimal marks in use around it, settle 1,234 and 1.234."""
    if is_gap(text):
        return math.nan
    found = as_numbers(text)
    if not found:
        raise BadValue("is not a number")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if len(marks) == 1:
        return found[next(iter(marks))]
    if not marks and "." in text:
        return found["."]
    low, high = sorted(found.values())
    raise BadValue(
        f"may mean {low:g} or {high:g}. Save the file with decimal points and no thousands marks"
    )
