"""Numbers that stand for a missing reading, such as −200 and −999."""

import re
from collections.abc import Sequence

import numpy as np

from coblock.apps.tables.numbers import as_numbers
from coblock.extend import Floats

_CODE = re.compile(
    r"-9+(\.9+)?|-9+[0-8]|-[1-9]00+|-([1-8])\2\2+|-3276[78]"
    r"|9{3,}(\.9+)?|32767|65535|2147483647|4294967295"
)
_MOST_CODES = 4


def blank_codes(values: Floats, missing: Sequence[str]) -> dict[float, int]:
    """Turn codes into NaN, in place, and count each. "none" in `missing` stops the guessing.

    A lone 999 may be a true spike, so it stays, with a count of 0.
    """
    codes = [number for text in missing for number in list(as_numbers(text).values())[:1]]
    found = _blank(values, codes)
    if "none" not in map(str.casefold, missing):
        for code in _guessed(values):
            lone = code > 0 and (values == code).sum() == 1
            found |= {code: 0} if lone else _blank(values, [code])
    return found


def codes_note(found: dict[float, int], where: str, missing: Sequence[str]) -> list[str]:
    notes = [
        f"In {where}, {code:.10g} is kept as a reading. If it is a gap, give --missing {code:.10g}."
        for code, count in found.items()
        if not count
    ]
    if not (found := {code: count for code, count in found.items() if count}):
        return notes
    stated = {number for text in missing for number in as_numbers(text).values()}
    counts = " and ".join(f"{code:.10g} ({count:,}×)" for code, count in found.items())
    undo = "" if stated.issuperset(found) else " If it is a reading, give --missing none."
    return [f"In {where}, {counts} is taken as a code for a gap.{undo}", *notes]


def _blank(values: Floats, codes: Sequence[float]) -> dict[float, int]:
    found = {}
    for code in codes:
        if count := int((coded := values == code).sum()):
            values[coded], found[code] = np.nan, count
    return found


def _guessed(values: Floats) -> list[float]:
    """A code looks like one, and no reading comes even halfway to it."""
    codes = []
    for sign, outermost, inside in ((-1, np.fmin, np.greater), (1, np.fmax, np.less)):
        peeled: list[float] = []
        edge = float(outermost.reduce(values, None, initial=0))
        while _CODE.fullmatch(f"{edge:.12g}") and len(peeled) < _MOST_CODES:
            peeled.append(edge)
            edge = float(outermost.reduce(values, None, initial=0, where=inside(values, edge)))
            # Nothing but 999 may well be a pressure.
            if abs(edge) < abs(peeled[-1]) / 2 and (sign < 0 or edge):
                codes += peeled
    return codes or [-1.0] * _is_minus_one_a_code(values)


def _is_minus_one_a_code(values: Floats) -> bool:
    """It recurs as the only negative value, and is not just the next whole number down."""
    negative = values[values < 0]
    if negative.size < 2 or (negative != -1).any():
        return False
    others = values[values >= 0]
    return bool(others.size and (others.min() > 1 or (others % 1).any()))
