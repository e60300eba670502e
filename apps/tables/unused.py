"""Which unused columns look as if they matter, judged by their headings and what they hold."""

import re
from collections.abc import Sequence

from coblock.apps.tables.names import key, words
from coblock.extend import listing

_FLAG_WORDS = frozenset(
    "flag flags qc qa qaqc quality qualifier qual status state estimated ratified verification "  # noqa: SIM905
    "verified suspect error fault ok estado estimado".split()
)
# These also stand inside the longer words of other languages.
_FLAG_STEMS = ("valid", "válid", "status", "statut", "qualit", "kwalit", "calidad", "gültig")
_SWITCHES = {"enabled", "disabled", "active", "service", "inservice", "include", "exclude", "skip"}
_SCALES = {"unit", "units", "uom", "einheit", "eenheid", "unité", "unidad", "multiplier", "factor"}
_SCALES |= {"scale", "timezone", "tz", "duration"}
_LABELS = {"", "id", "no", "nr", "index", "row", "unnamed", "lat", "latitude", "lon", "lng"}
_LABELS |= {"longitude", "x", "y", "postcode", "zip"}
MOST_FLAG_LABELS = 16  # a column with more holds no flags, whatever its heading
_QUANTITY = re.compile(r"-?[\d.,]+ ?([kM]?Wh?|[µμum]g/m[3³]|pp[mb]|[kMG]bps)", re.IGNORECASE)
_GOOD = {"", "1", "true", "yes", "y", "on", "ok", "good", "valid", "v"}


def is_flag(heading: str) -> bool:
    """Whether the heading is that of a validity flag."""
    own = set(words(heading))
    if own & {"air", "name", "code"} and own & {"quality", "state"} and "qc" not in own:
        return False  # "Air Quality Index", "State Name"
    if own == {"state"} or own & {"from", "to", "until", "date", "time"}:
        return False
    return bool(own & _FLAG_WORDS) or any(stem in key(heading) for stem in _FLAG_STEMS)


def is_scale(heading: str) -> bool:
    """Whether it says what a row's numbers are measured in."""
    return not _SCALES.isdisjoint(words(heading))


def are_quantities(texts: Sequence[str]) -> bool:
    """Whether they are varying amounts with their unit, as "1.5 kWh" is."""
    return len(texts) > 1 and all(map(_QUANTITY.fullmatch, texts))


def may_matter(heading: str, by_name: bool) -> bool:
    """From the heading alone, which spares a look at the cells of most columns."""
    return by_name or is_flag(heading) or is_scale(heading) or _is_switch(heading)


def concern(heading: str, labels: Sequence[str], numeric: bool, by_name: bool) -> str:
    """Why a column with these different texts should not pass unseen; empty if it may.

    In a table whose columns are read `by_name`, any numbers were probably meant for the model.
    """
    held = listing((repr(label[:30]) for label in labels), 4)
    if (is_flag(heading) or _is_switch(heading)) and len(labels) <= MOST_FLAG_LABELS:
        harmless = len(labels) == 1 and labels[0].casefold() in _GOOD
        return "" if harmless else f"it may say which rows count: it holds {held}"
    if is_scale(heading) and len(set(map(key, labels)) - {""}) > 1:
        return f"it may change what the numbers mean: it holds {held}"
    if by_name and numeric and any(labels) and (words(heading) or [""])[0] not in _LABELS:
        return "it holds numbers"
    return ""


def _is_switch(heading: str) -> bool:
    return bool(own := set(words(heading)) - {"in", "is"}) and own <= _SWITCHES
