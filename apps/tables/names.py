"""Headings and names, compared as people would compare them."""

import re
import unicodedata

_BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]$")


def key(name: str) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(filter(str.isalnum, folded)) or folded


def bare_key(name: str) -> str:
    """The same without a unit, as in "Capacity (MW)"."""
    return key(_BRACKETED.sub("", name) or name)


def words(name: str) -> list[str]:
    """The words of a heading, also where only capitals or underscores part them."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())
