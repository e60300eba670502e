"""From the fields of a MATPOWER case to a checked `Case`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coblock import InputError
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Case, Element, Interface
from coblock.apps.grid.readers.left_out import left_out
from coblock.apps.grid.readers.matlab.scanner import Refusal
from coblock.extend import Bools, Floats

# The least and the full number of columns, and those that must be finite.
_TABLES = {
    "bus": (13, 13, [c.BUS_I, c.BUS_TYPE, c.PD, c.QD, c.GS, c.BS]),
    "gen": (10, 21, [c.GEN_BUS, c.GEN_STATUS]),
    "branch": (11, 13, [c.F_BUS, c.T_BUS, c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT, c.BR_STATUS]),
    "dcline": (17, 17, [c.F_BUS, c.T_BUS, c.DC_STATUS, c.LOSS0, c.LOSS1]),
    "switch": (7, 7, [c.F_BUS, c.T_BUS, c.SWITCH_STATE, c.SWITCH_STATUS]),
}
_NEVER_NAN = {
    "gen": [c.PMAX, c.PMIN],
    "branch": [c.RATE_A, c.ANGMIN, c.ANGMAX],
    "dcline": [c.DC_PMIN, c.DC_PMAX],
}
_NEEDED = ("baseMVA", "bus", "gen", "branch")
_USED = ("version", "baseMVA", *_TABLES, "gencost", "dclinecost")


def case_from_fields(name: str, fields: Mapping[str, Any], where: str) -> Case:
    try:
        case = _network(name, fields)
    except InputError as error:
        raise _placed(error, where) from None
    faults = {}

    def optional(table: str, read: Callable[[], Floats | None]) -> Floats | None:
        try:
            return None if fields.get(table) is None else read()
        except InputError as error:
            faults[table] = str(_placed(error, where))
            return None

    lines = optional("dcline", lambda: _connected(fields, "dcline", case.bus))
    lines = case.dcline if lines is None else lines
    return replace(
        case,
        gencost=optional("gencost", lambda: _costs(fields, "gencost", len(case.gen))),
        dcline=lines,
        dclinecost=optional("dclinecost", lambda: _costs(fields, "dclinecost", len(lines))),
        dc_lines_on=_toggled(fields.get("userfcn"), "dcline"),
        faults=faults,
    )


def _placed(error: InputError, where: str) -> InputError:
    return InputError(f"{where}{', ' if str(error).startswith('line ') else ': '}{error}")


def _network(name: str, fields: Mapping[str, Any]) -> Case:
    for needed in _NEEDED:
        if needed not in fields:
            raise InputError(f"there is no {needed!r}, so it is no MATPOWER case, or is cut short.")
    base = _numbers(fields, "baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError("baseMVA must be one positive number.")
    version = "".join(map(str, np.ravel(_readable(fields.get("version", "2")))[:1]))
    version = version.strip("'\" ").removesuffix(".0")
    if version not in ("1", "2"):
        raise InputError(f"it has case format version {version[:20]!r}; 1 and 2 are known.")
    bus = _table(fields, "bus", version)
    if not len(bus):
        three_phase = " It is a three-phase network, which is not modelled." * ("bus3p" in fields)
        raise InputError(f"the bus table is empty.{three_phase}")

    numbers, types = bus[:, c.BUS_I], bus[:, c.BUS_TYPE]
    _require("bus", (numbers >= 0) & (numbers % 1 == 0), "has bus number {:g}", numbers)
    first = np.isin(np.arange(len(bus)), np.unique(numbers, return_index=True)[1])
    _require("bus", first, "repeats bus number {:.0f}", numbers)
    types[types == 0] = c.PQ  # as the IEEE common format writes a load bus
    _require("bus", np.isin(types, (1, 2, 3, 4)), "has type {:g}, not 1 to 4", types)
    gen, branch = (_connected(fields, table, bus, version) for table in ("gen", "branch"))
    interfaces = _interfaces(fields, len(branch))
    others = {key: value for key, value in fields.items() if key != "if" or not interfaces}
    notes = left_out(others, _USED, only_known=version == "1")
    case = Case(name, base.item(), bus, gen, branch, notes=tuple(notes), interfaces=interfaces)
    if fields.get("switch") is None:
        return case
    return _with_switches(case, _connected(fields, "switch", bus))


def _interfaces(fields: Mapping[str, Any], branches: int) -> tuple[Interface, ...]:
    """`if.map` has an interface's number and a signed row, and `if.lims` its limits in MW."""
    if "if" not in fields or not _toggled(fields.get("userfcn"), "iflims"):
        return ()
    tables = _readable(fields["if"])
    if not isinstance(tables, Mapping) or not tables.keys() >= {"map", "lims"}:
        raise InputError("interface limits are switched on, and need if.map and if.lims.")
    members, limits = _numbers(tables, "map"), _numbers(tables, "lims")
    if members.shape[1] < 2 or limits.shape[1] < 3:
        raise InputError("if.map needs 2 columns, and if.lims 3.")
    rows = np.abs(members[:, 1])
    known = (rows >= 1) & (rows <= branches) & (rows == np.floor(rows))
    _require("if.map", known, "names branch {:g}, which does not exist", rows)
    _require("if.lims", limits[:, 1] <= limits[:, 2], "has a lower limit of {:g}", limits[:, 1])
    found = []
    for number, least, most in limits[np.isfinite(limits[:, 1:3]).any(axis=1), :3].tolist():
        own = members[members[:, 0] == number, 1]
        signed = (np.abs(own).astype(int) - 1).tolist(), np.sign(own).tolist()
        found.append(Interface(f"{number:g}", *signed, least, most))
    return tuple(found)


def _with_switches(case: Case, switch: Floats) -> Case:
    """Each is a branch with no impedance, after the branch table's own rows."""
    if not len(switch):
        return case
    ties, first = np.zeros((len(switch), case.branch.shape[1])), len(case.branch)
    ties[:, :2], ties[:, c.RATE_A] = switch[:, :2], np.nan_to_num(switch[:, c.SWITCH_RATING])
    ties[:, c.BR_STATUS] = (switch[:, c.SWITCH_STATE] > 0) & (switch[:, c.SWITCH_STATUS] > 0)
    labels = [case.label("branch", row) for row in range(first)]
    labels += [f"switch {n} ({a:.0f}-{b:.0f})" for n, (a, b) in enumerate(switch[:, :2], 1)]
    return replace(
        case,
        branch=np.vstack([case.branch, ties]),
        elements={"branch": [Element(label, label.partition(" (")[0]) for label in labels]},
        switches=tuple(range(first, len(labels))),
    )


def _toggled(userfcn: Any, extension: str) -> bool:
    """Whether its toggle has left its mark: MATPOWER's status, or PYPOWER's callback."""
    if not isinstance(userfcn, Mapping):
        return False
    if isinstance(status := userfcn.get("status"), Mapping):
        return bool(np.any(status.get(extension, 0)))
    callbacks = userfcn.get("formulation")
    return isinstance(callbacks, list) and any(
        isinstance(entry, Mapping) and extension in getattr(entry.get("fcn"), "__name__", "")
        for entry in callbacks
    )


def _readable(value: Any) -> Any:
    if isinstance(value, Refusal):
        raise InputError(f"line {value.line}: {value}.")
    return value


def _connected(fields: Mapping[str, Any], name: str, bus: Floats, version: str = "2") -> Floats:
    table = _table(fields, name, version)
    for ends in table[:, : 1 if name == "gen" else 2].T:
        known = np.isin(ends, bus[:, c.BUS_I])
        _require(name, known, "names bus {:.10g}, which does not exist", ends)
    return table


def _numbers(fields: Mapping[str, Any], field: str) -> Floats:
    _readable(fields[field])
    try:
        if isinstance(fields[field], str) or np.iscomplexobj(fields[field]):
            raise TypeError
        numbers = np.array(fields[field], dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"{field!r} is not a table of real numbers.") from None
    if numbers.ndim != 2:
        raise InputError(f"{field!r} has more than two dimensions.")
    return numbers


def _table(fields: Mapping[str, Any], name: str, version: str) -> Floats:
    given, (least, full, finite) = _numbers(fields, name), _TABLES[name]
    if not given.size:
        return np.zeros((0, full))
    if given.shape[1] < least:
        raise InputError(f"the {name} table has {given.shape[1]} columns, and needs {least}.")
    given = given[:, : least if version == "1" else full]  # the rest are results
    table = np.pad(given, ((0, 0), (0, full - given.shape[1])))
    for column in (*finite, *_NEVER_NAN.get(name, ())):
        values = table[:, column]
        usable = np.isfinite(values) if column in finite else ~np.isnan(values)
        _require(name, usable, f"has {{}} in column {column + 1}", values)
    return table


def _costs(fields: Mapping[str, Any], name: str, units: int) -> Floats | None:
    if not (costs := _numbers(fields, name)).size:
        return None
    if len(costs) not in (units, 2 * units):
        owners = "generators" if name == "gencost" else "DC lines"
        raise InputError(f"the {name} table has {len(costs)} rows for {units} {owners}.")
    if costs.shape[1] < c.COST:
        raise InputError(f"the {name} table has {costs.shape[1]} columns, and needs 4 or more.")
    costs = costs[:units]
    model, count = costs[:, c.MODEL], costs[:, c.NCOST]
    _require(name, np.isin(model, (1, 2)), "has cost model {:g}, not 1 or 2", model)
    end = c.COST + count * np.where(model == c.PW_LINEAR, 2, 1)
    fits = (count >= 0) & (count == np.floor(count)) & (end <= costs.shape[1])
    _require(name, fits, "states {:g} terms, which it has no columns for", count)
    padding = np.arange(costs.shape[1]) >= end[:, None]
    _require(name, (~np.isfinite(costs) & ~padding).sum(axis=1) == 0, "holds NaN or Inf", count)
    return costs


def _require(table: str, holds: Bools, problem: str, values: Floats) -> None:
    if not holds.all():
        row = int(holds.argmin())
        raise InputError(f"row {row + 1} of the {table} table {problem.format(values[row])}.")
