"""Notes on the tables of a MATPOWER case that are not modelled and could change the answer."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from coblock.apps.grid.readers.matlab.scanner import Refusal

_KNOWN = {
    "dcbus": "the DC grid (dcbus) is",
    "busdc": "the DC grid (busdc) is",
    "bus3p": "the three-phase network (bus3p) is",
    "A": "the user-defined constraints (A) are",
    "N": "the user-defined costs (N) are",
    "if": "the limits on interface flows (if) are",
    "reserves": "the reserve requirements (reserves) are",
    "softlims": "the soft limits (softlims) are",
    "storage": "the storage units (storage) are",
    "ne_branch": "the candidate branches (ne_branch) are",
}
# Descriptions, the results of an earlier solve, and parts of what is noted above.
_HARMLESS = re.compile(
    r"(.*_)?(bus|gen|branch)?(names?|ids?|labels?|types?|fuels?|coords?|geo|xy|areas|zones)"
    r"|order|om|x|mu|var|lin|nl[nei]|qdc|cost|raw|userfcn|l|u|H|Cw|fparm|z[0lu]|.+(3p|dc)"
    r"|dc(branch|conv)|buslink"
)


def left_out(fields: Mapping[str, Any], used: Collection[str], *, only_known: bool) -> list[str]:
    """`only_known` is for loose variables, among which a table cannot be told from a helper."""
    notes = []
    for name, value in fields.items():
        if name in _KNOWN and _size(value):
            notes.append(f"{_KNOWN[name]} left out")
        elif only_known or name in used or _HARMLESS.fullmatch(str(name)):
            continue
        elif _size(value) > 1:
            notes.append(f"the table {name!r} is not known, and is left out")
    return notes


def _size(value: Any) -> float:
    if isinstance(value, Refusal):
        return np.inf
    if isinstance(value, Mapping):
        return sum(map(_size, value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return 0 if value is None else float(np.prod(getattr(value, "shape", ())))
