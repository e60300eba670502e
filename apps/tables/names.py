"""Headings and names, compared as people would compare them."""

import re
import unicodedata
from collections.abc import Iterable

_BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]$")


def key(name: str) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(filter(str.isalnum, folded)) or folded


def bare_key(name: str) -> str:
    """The same without a unit, as in "Capacity (MW)"."""
    return key(_BRACKETED.sub("", name) or name)


def unit_key(unit: str) -> str:
    """What makes µg/m³ and ug m-3 the same unit."""
    return key(unit).replace("μ", "u")


def words(name: str) -> list[str]:
    """The words of a heading, also where only capitals or underscores part them."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def look_alikes(names: Iterable[str]) -> list[list[str]]:
    """The groups of different names that are the same but for case, spaces and punctuation."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        # What parts two digits or signs a number counts: 1-12 is not 11-2, nor is -1 the same as 1.
        kept = re.sub(r"(?<=\d)[\W_]+(?=\d)|^-(?=\d)", "ǀ", name)
        groups.setdefault(key(kept), []).append(name)
    return [group for group in groups.values() if len(group) > 1]
