"""The channels of one meter, such as its tariffs and its export, told by their names."""

import re
from collections.abc import Sequence

import numpy as np

from coblock.apps.tables.names import words
from coblock.extend import Floats

_USE = re.compile(
    r"import|deliver|afname|verbruik|bezug|verbrauch|consum|soutirage|prelievo|electric|strom"
    r"|usage|tarif|register|^rate$|^index$"
)
_NO_USE = re.compile(
    r"export|return|inject|iniett|immiss|feed|surplus|excedent|einspeis|terug|vertid|receiv"
    r"|produc|generat|erzeug|solar|^pv$|^gas$|^water$|^heat$|^volt|^current$|^amps?$|reacti"
    r"|^k?varh?$|^m3$|^hz$|^b[1-9]$|^gg$"
)
_TARIFF = re.compile(
    r"[tfplr]?[1-6]|day|night|dag|nacht|tag|peak|on|off|offpeak|onpeak|mid|shoulder|low|high"
    r"|normal|laag|hoog|dal|piek|h[pct]|nt|punta|llano|valle|ponta|cheias|vazio"
)


def is_channel(name: str) -> bool:
    """Whether it names a direction, a tariff, or something other than electricity."""
    own = words(name)
    directed = any(re.match(r"import|deliver|afname|bezug|tarif", word) for word in own)
    return directed or not is_use(name) or _is_tariff(name)


def are_channels(names: Sequence[str]) -> bool:
    """As against meters, of which one may well stand in Solar Street."""
    return 4 * sum(map(is_channel, names)) >= len(names)


def is_use(name: str) -> bool:
    return not any(map(_NO_USE.search, words(name)))


def tariffs(names: Sequence[str]) -> list[int]:
    """The most names of use that differ only in their tariff; none unless there are two."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for index, name in enumerate(names):
        if is_use(name) and _is_tariff(name):
            rest = tuple(word for word in _words(name) if not _TARIFF.fullmatch(word))
            groups.setdefault(rest, []).append(index)
    return max((own for own in groups.values() if len(own) > 1), key=len, default=[])


def take_turns(values: Floats) -> bool:
    """Whether only one of the columns counts at a time, as with tariffs and not with meters."""
    counting = []
    for column in np.nan_to_num(values).T:
        changes = np.diff(column, prepend=column[0])
        ups, downs = (changes > 0).sum(), (changes < 0).sum()
        register = min(ups, downs) <= 0.2 * max(ups, downs) and (column != 0).mean() > 0.9
        counting.append(changes != 0 if register and changes.any() else column != 0)
    return bool((np.sum(counting, axis=0) > 1).mean() <= 0.15)


def _is_tariff(name: str) -> bool:
    """A bare number counts only beside a word for use: "House 2" is a meter."""
    own = _words(name)
    marks = [word for word in own if _TARIFF.fullmatch(word)]
    return bool(marks) and (not all(map(str.isdigit, marks)) or any(map(_USE.search, own)))


def _words(name: str) -> list[str]:
    return words(re.sub(r"(?<=[^\W\d_]{3})(?=\d)", " ", name))
