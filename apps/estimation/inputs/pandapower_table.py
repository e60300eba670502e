"""pandapower's `net.measurement`, saved as a table: its numbering and signs, turned into ours.

Elements count from 0, lines and transformers each by themselves, as pandapower's converters number
them. A bus's power is its load less its generation. Shunts belong to the network, as they do here.
"""

import numpy as np
from numpy.typing import NDArray

from coblock import InputError
from coblock.apps.estimation.model.meters import P_FLOW, VA, VM, Meters, P, Q, default_names
from coblock.apps.grid import Case
from coblock.apps.grid import columns as col
from coblock.apps.tables import Table
from coblock.apps.tables.numbers import as_numbers
from coblock.extend import Bools, Floats, Ints, listing

_KINDS = {"va": VA, "v": VM, "p": P, "q": Q}
_CURRENTS = ("i", "ia")
_BRANCHES = ("line", "trafo")
_OTHER_ELEMENTS = ("trafo3w", "load", "gen", "sgen", "shunt", "ward", "xward", "ext_grid")


def is_pandapowers(table: Table) -> bool:
    return "element_type" in table and "element" in table


def read_pandapower(table: Table, case: Case) -> tuple[Table, Meters, list[tuple[str, str]]]:
    """The rows that were used, their meters, and lines for the summary."""
    types, elements = (_words(table, column) for column in ("type", "element_type"))
    known = [*_KINDS, *_CURRENTS]
    table.require(np.isin(types, known), "type", f"is none of {listing(known, 6)}")
    known = ["bus", *_BRANCHES, *_OTHER_ELEMENTS]
    table.require(np.isin(elements, known), "element_type", "is no element of pandapower's")
    used = np.isin(types, list(_KINDS)) & ~np.isin(elements, _OTHER_ELEMENTS)
    if not used.any():
        raise InputError(f"{table.path} has no v, va, p or q at a bus, line or trafo.")
    unused = dict.fromkeys(map("{} at a {}".format, types[~used], elements[~used]))
    table, elements = table.only(used, "a current, or on another kind of element"), elements[used]
    kind = np.array([_KINDS[name] for name in types[used]], np.int64)
    index, at_bus = table.integers("element"), elements == "bus"
    table.require(at_bus | (kind >= P), "element_type", "has no voltage: only a bus has")

    sides = _words(table, "side", "")
    side_buses = [int(n["."]) for side in set(sides[~at_bus]) if "." in (n := as_numbers(side))]
    numbers, numbering = _bus_numbers(case, {*index[at_bus].tolist(), *side_buses})
    table.require(~at_bus | np.isin(index, list(numbers)), "element", f"is no bus of {case.name}")
    bus, to, branch = np.zeros((3, len(table)), np.int64)
    bus[at_bus] = [numbers[element] for element in index[at_bus].tolist()]
    for name, rows in _branch_rows(case, index[elements == "trafo"]).items():
        own = elements == name
        problem = f"is no {name} of {case.name}, which has {len(rows)}"
        if case.format != "pandapower":
            problem += ". If the net numbers them otherwise, give it as the case, saved by to_json"
        table.require(~own | np.isin(index, list(rows)), "element", problem)
        branch[own] = [rows[element] + 1 for element in index[own].tolist()]
    for row in np.flatnonzero(~at_bus).tolist():
        ends = _ends(case, int(branch[row]) - 1, str(sides[row]), numbers)
        if ends is None:
            raise table.error(row, "side", "is not from, to, hv, lv, or a bus at either end")
        bus[row], to[row] = ends
    kind[~at_bus] += P_FLOW - P
    value = table.numbers("value") * np.where((kind == P) | (kind == Q), -1, 1)
    names = default_names(case, kind, bus, to, branch)
    meters = Meters(
        names, np.flatnonzero(used), kind, bus, to, branch, value, table.numbers("sigma")
    )
    lines = [("Read as", f"pandapower's measurements: {numbering}, and bus powers are loads")]
    if unused:
        count = int((~used).sum())
        lines.append(("!Not used", f"{count} row{'s' * (count > 1)} of {listing(unused)}"))
    return table, meters, lines


def _words(table: Table, column: str, default: str | None = None) -> NDArray[np.str_]:
    return np.array([text.casefold() for text in table.text(column, default)])


def _bus_numbers(case: Case, indices: set[int]) -> tuple[dict[int, int], str]:
    """The case's number for each of pandapower's, by the first rule that all `indices` fit."""
    numbers = case.bus[:, col.BUS_I].astype(np.int64).tolist()
    rules = {
        "bus n is the case's n + 1": {number - 1: number for number in numbers},  # from_mpc
        "buses count the case's rows from 0": dict(enumerate(numbers)),  # pandapower.networks
        "buses have the case's numbers": {number: number for number in numbers},  # from_ppc
    }
    if case.format == "pandapower":
        return rules["buses have the case's numbers"], "buses have the case's numbers"
    if 0 in numbers:
        del rules["bus n is the case's n + 1"]
        rules = dict(reversed(rules.items()))
    rule = min(rules, key=lambda rule: len(indices - rules[rule].keys()))
    return rules[rule], rule


def _branch_rows(case: Case, trafos_used: Ints) -> dict[str, dict[int, int]]:
    """By kind of element and index, the row of the case's branch table."""
    if case.format == "pandapower":
        ids = [(own.id.split(), row) for row, own in enumerate(case.elements["branch"])]
        return {
            kind: {int(own[1]): row for own, row in ids if own[0] == kind} for kind in _BRANCHES
        }
    ratio, shift = case.branch[:, col.TAP], case.branch[:, col.SHIFT]
    trafo: Bools = ~np.isin(ratio, (0, 1)) | (shift != 0)
    near, far = (_kilovolts(case, case.branch[:, end]) for end in (col.F_BUS, col.T_BUS))
    line = ~trafo & (near == far)
    # Older converters made a transformer of whatever is no line; newer ones make an impedance.
    trafo = ~line if trafos_used.max(initial=-1) >= trafo.sum() else trafo
    kinds = zip(_BRANCHES, (line, trafo), strict=True)
    return {name: dict(enumerate(np.flatnonzero(own).tolist())) for name, own in kinds}


def _ends(case: Case, row: int, side: str, numbers: dict[int, int]) -> tuple[int, int] | None:
    """The bus at that side of a branch, and the other."""
    ends = case.branch[row, [col.F_BUS, col.T_BUS]]
    first, second = ends.astype(np.int64).tolist()
    near = {"from": first, "to": second}.get(side)
    if side in ("hv", "lv"):
        steps_down = np.diff(_kilovolts(case, ends))[0] <= 0
        near = first if steps_down == (side == "hv") else second
    elif "." in (number := as_numbers(side)):
        near = numbers.get(int(number["."]))
    return (near, first + second - near) if near in (first, second) else None


def _kilovolts(case: Case, buses: Floats) -> Floats:
    kilovolts: Floats = case.bus[case.bus_rows(buses), col.BASE_KV]
    return kilovolts
