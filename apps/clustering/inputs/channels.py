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
_INCOMING = re.compile(r"import|deliver|afname|bezug|tarif")
_OUTGOING = re.compile(
    r"export|return|inject|iniett|immiss|feed|surplus|excedent|einspeis|terug|vertid|receiv"
    r"|produc|generat|erzeug|solar|^pv$"
)
_OTHER_QUANTITY = re.compile(r"gas|water|heat|volts?|voltage|current|amps?|reactive|k?varh?|hz")
_OUTGOING_CODE = re.compile(r"b[1-9]|gg")  # as Australian networks have them
_UNIT = re.compile(r"k?wh?|m3|v|a")
_OBIS = re.compile(r"(?<![\d.])([12])\.8\.(\d)(?![\d.])")
_TARIFF = re.compile(
    r"[tfplr]?[1-6]|day|night|dag|nacht|tag|peak|on|off|offpeak|onpeak|mid|shoulder|low|high"
    r"|normal|laag|hoog|dal|piek|h[pct]|nt|punta|llano|valle|ponta|cheias|vazio"
)


def is_channel(name: str) -> bool:
    """Whether it names a direction, or is nothing but a tariff or another quantity.

    "Water Lane" is a meter, and so may "T1" be.
    """
    own = _words(name)
    if any(_INCOMING.match(word) or _OUTGOING.search(word) for word in own):
        return True
    own = [word for word in own if not (_UNIT.fullmatch(word) or _USE.search(word))]
    known = all(_TARIFF.fullmatch(word) or _OTHER_QUANTITY.fullmatch(word) for word in own)
    return known and any(map(str.isalpha, own))


def are_channels(names: Sequence[str]) -> bool:
    """As against meters, of which one may well stand in Solar Street."""
    return 4 * sum(map(is_channel, names)) >= len(names)


def is_use(name: str) -> bool:
    """Of a channel: whether it may be electricity that was drawn."""
    return not any(
        _OUTGOING.search(word) or _OTHER_QUANTITY.fullmatch(word) or _OUTGOING_CODE.fullmatch(word)
        for word in _words(name)
    )


def tariffs(names: Sequence[str]) -> list[int]:
    """The most names of use that differ only in their tariff; none unless there are two."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for index, name in enumerate(names):
        if is_use(name) and is_tariff(name):
            rest = tuple(word for word in _words(name) if not _TARIFF.fullmatch(word))
            groups.setdefault(rest, []).append(index)
    return max((own for own in groups.values() if len(own) > 1), key=len, default=[])


def take_turns(values: Floats, without_pause: bool = False) -> bool:
    """Whether only one of the columns counts at a time, as with tariffs and not with meters."""
    counting = []
    for column in np.nan_to_num(values).T:
        changes = np.diff(column, prepend=column[0])
        ups, downs = (changes > 0).sum(), (changes < 0).sum()
        register = min(ups, downs) <= 0.2 * max(ups, downs) and (column != 0).mean() > 0.9
        counting.append(changes != 0 if register and changes.any() else column != 0)
    at_once = np.sum(counting, axis=0)
    if without_pause and sum(own.mean() > 0.1 for own in counting) < 2:
        return False
    return bool((at_once != 1 if without_pause else at_once > 1).mean() <= 0.15)


def is_tariff(name: str) -> bool:
    """A bare number counts only beside a word for use: "House 2" is a meter."""
    own = _words(name)
    marks = [word for word in own if _TARIFF.fullmatch(word)]
    return bool(marks) and (not all(map(str.isdigit, marks)) or any(map(_USE.search, own)))


def _words(name: str) -> list[str]:
    # The OBIS codes 1.8.N and 2.8.N are the registers of import and export in tariff N.
    name = _OBIS.sub(lambda code: f" {'import' if code[1] == '1' else 'export'} {code[2]} ", name)
    return words(re.sub(r"(?<=[^\W\d_]{3})(?=\d)", " ", name))
