"""PSS/E's .con lists of contingencies. powerio parses them, and they are matched to the case here.

A contingency that cannot be modelled whole is skipped with its reason, never studied in part.
"""

import re
from dataclasses import replace
from pathlib import Path

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.lookup import among_twins
from coblock.apps.grid.readers.formats import LIMIT_BYTES, raw_network, require_formats
from coblock.apps.grid.readers.records import Record, parse, plain
from coblock.apps.scopf.inputs.listed import NO_EFFECT, Listed
from coblock.extend import read_text

_MISSING = "names an element that the case lacks"
_UNMODELLED = "does more than switch off branches, generators, buses and DC lines"
_BLOCK = re.compile(r"BLOCK\s+(?:TWOTERMDC|VSCDC|DC\s*LINE)\s+['\"]?(.+?)['\"]?\s*", re.I)


def read_con(path: Path, case: Case) -> list[Listed]:
    require_formats(f"{path} is a PSS/E contingency list, and reading that")
    text = read_text(path, limit_bytes=LIMIT_BYTES)
    found = _parsed(text, path)
    if found.get("automatic"):
        found = _parsed(_expanded(text, path, case), path)
    matcher = _Matcher(case)
    listed = [matcher.contingency(own["name"], own["actions"]) for own in found.get("cases", [])]
    for rule in found.get("automatic", []):
        name = f"{rule['order']} {rule['target']} in subsystem {rule['subsystem']}"
        listed.append(Listed(name, refusal="is a rule whose subsystem is not defined"))
    for statement in found.get("retained", []):
        listed.append(Listed(statement["text"].strip(), refusal="is a statement that is not known"))
    if not found.get("cases") and not found.get("automatic"):
        raise InputError(f"{path} holds no CONTINGENCY.")
    return listed


def _parsed(text: str, path: Path) -> Record:
    data: Record = plain(parse(text.encode(), "psse-con", str(path)))["data"]
    return data


def _expanded(text: str, path: Path, case: Case) -> str:
    """With rules such as SINGLE BRANCH IN SUBSYSTEM spelt out."""
    subsystems = [own for own in map(path.with_suffix, (".sub", ".SUB")) if own.is_file()]
    if not subsystems or not case.raw_file:
        raise InputError(
            f"{path} has rules over subsystems. They need a RAW case, and the subsystems in "
            f"{path.with_suffix('.sub')}."
        )
    try:
        defined = read_text(subsystems[0], limit_bytes=LIMIT_BYTES)
        return str(raw_network(case.raw_file).expand_contingencies(text, defined)[0])
    except ValueError as error:
        raise InputError(f"{subsystems[0]}: {error}") from None


class _Matcher:
    def __init__(self, case: Case) -> None:
        self._case, self._buses = case, set(case.bus[:, c.BUS_I].astype(int).tolist())
        self._between: dict[frozenset[int], list[int]] = {}
        self._at: dict[tuple[str, int], list[int]] = {}
        ends = case.branch[:, :2].astype(int).tolist()
        self._whole = {row: rows for rows in case.windings for row in rows}
        stars = set(case.bus[list(case.star_points), c.BUS_I].astype(int).tolist())
        for row, pair in enumerate(ends):
            rows = self._whole.get(row, (row,))
            if row == rows[0]:
                buses = frozenset(bus for own in rows for bus in ends[own]) - stars
                self._between.setdefault(buses, []).append(row)
            for bus in pair:
                self._at.setdefault(("branch", bus), []).append(row)
        for row, bus in enumerate(case.gen[:, c.GEN_BUS].astype(int).tolist()):
            self._at.setdefault(("gen", bus), []).append(row)

    def contingency(self, name: str, actions: list[Record]) -> Listed:
        listed = Listed(name)
        for action in actions:
            if refusal := self._take_out(action, listed):
                return replace(listed, refusal=refusal)
        harmless = not listed.branches + listed.generators + listed.dc_lines
        return replace(listed, refusal=NO_EFFECT) if harmless else listed

    def _take_out(self, action: Record, listed: Listed) -> str:
        """Why not, if it cannot be done."""
        case, kind = self._case, action["kind"]
        if kind in ("open_branch", "open_three_winding"):
            rows = self._between.get(
                frozenset(action.get("buses") or (action["from"], action["to"])), []
            )
            if (row := among_twins(case, "branch", rows, action["circuit"])) is None:
                return _MISSING
            listed.branches.extend(self._whole.get(row, (row,)))
        elif kind == "remove_machine":
            rows = self._at.get(("gen", action["bus"]), [])
            if (row := among_twins(case, "gen", rows, action["id"])) is None:
                return _MISSING
            listed.generators.append(row)
        elif kind == "disconnect_bus":
            if action["bus"] not in self._buses:
                return _MISSING
            listed.branches.extend(self._at.get(("branch", action["bus"]), []))
        elif kind == "unrecognized" and (blocked := _BLOCK.fullmatch(action["text"])):
            if not (rows := case.find("dcline", blocked[1].strip())):
                return _MISSING
            listed.dc_lines.extend(rows)
        elif kind not in ("remove_shunt", "remove_switched_shunt"):
            return _UNMODELLED
        return ""
