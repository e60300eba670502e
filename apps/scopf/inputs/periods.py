"""The case in each period: from a PyPSA network's snapshots, or from a table of profiles."""

import re
from dataclasses import replace
from numbers import Integral
from typing import TypeAlias

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import RampLimit
from coblock.apps.grid.lookup import named_rows
from coblock.apps.scopf.model.horizon import Label
from coblock.apps.tables import Table
from coblock.extend import Floats

Periods: TypeAlias = int | str | range | slice

ALIASES = {
    "period": ["time", "hour", "snapshot", "timestamp", "datetime"],
    "hours": ["weight", "duration"],
    "load": ["load factor", "load scale"],
    "load_mw": ["total load"],
    "rating": ["rating factor"],
    "ramp": ["ramp limit"],
}
# A heading's first word, what it sets, and the table of the case that the rest of it names.
_WORDS = {"load": ("load", "bus"), "bus": ("load", "bus"), "rating": ("rating", "branch")}
_WORDS |= dict.fromkeys(("availability", "generator", "gen", "unit"), ("availability", "gen"))
_WORDS |= {word: (word, "gen") for word in ("price", "ramp", "initial")}
_HEADING = re.compile(
    rf"({'|'.join(_WORDS)})(?:[\s:_]+|(?=\d))(.+?)(?:\s*[(\[](?:mw|p\.?u\.?)[)\]])?", re.I
)
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.I)  # "max" or "mean" may well be a period
# What makes the network, and so must be the same in all periods.
_FIXED = {
    "bus": [c.BUS_I],
    "gen": [c.GEN_BUS, c.GEN_STATUS],
    "branch": [c.F_BUS, c.T_BUS, c.BR_X, c.TAP, c.BR_STATUS],
    "dcline": [c.F_BUS, c.T_BUS, c.DC_STATUS],
}


def chosen(periods: Periods, count: int, source: str) -> range:
    """All, the first N, or from A up to but not including B, counted from 0."""
    ends: tuple[int | None, int | None] | None = None
    if isinstance(periods, range | slice) and periods.step in (None, 1):
        ends = periods.start, periods.stop
    elif isinstance(periods, str | Integral) and not isinstance(periods, bool):
        text = str(periods).strip().lower()
        if found := re.fullmatch(r"(?:([0-9]{0,9}):)?([0-9]{0,9})", ":" if text == "all" else text):
            ends = (int(found[1] or 0), int(found[2]) if found[2] else None) if text else None
    if ends is None:
        raise InputError(f"--periods takes all, a number N, or A:B, not {periods!r}.")
    first, last = ends[0] or 0, count if ends[1] is None else ends[1]
    if not 0 <= first < last <= count:
        advice = " Give --profiles for more." * (count == 1)
        raise InputError(
            f"--periods {periods} is not among the {count} of {source}, 0:{count}.{advice}"
        )
    return range(first, last)


def labels_of(cases: list[Case]) -> list[Label]:
    """Whole numbers as numbers. Repeated ones, as when the clocks go back, are told apart."""
    texts = [case.period for case in cases]
    if len(set(texts)) < len(texts):
        return [f"{text} ({place + 1})" for place, text in enumerate(texts)]
    whole = all(re.fullmatch("0|[1-9][0-9]{0,15}", text) for text in texts)
    return [int(text) if whole else text for text in texts]


def require_one_network(cases: list[Case]) -> None:
    first = cases[0]
    for case in cases:
        if not case.hours > 0 or not case.storage_hours > 0:
            raise InputError(f"{case.name}: period {case.period} must have a positive weight.")
        same = [own.name for own in case.storage] == [own.name for own in first.storage]
        for table, columns in _FIXED.items():
            same &= np.array_equal(
                getattr(case, table)[:, columns], getattr(first, table)[:, columns]
            )
        if not same:
            raise InputError(
                f"{case.name}: what is in service, or its reactance, differs between the periods "
                f"{first.period} and {case.period}. Choose periods of one network, with "
                "--periods A:B."
            )


def from_profiles(case: Case, table: Table, periods: range) -> list[Case]:
    """A row is a period. An empty cell leaves the case's own value."""
    table.drop(~np.isin(np.arange(len(table)), periods), "outside --periods")
    common = {name: table.numbers(name, 1.0) for name in ("hours", "load", "rating")}
    if "load_mw" in table:  # which "load (MW)" is too
        if table.matches("load") not in ([], table.matches("load_mw")):
            raise InputError(f"{table.path} has both a factor on the load and its total: keep one.")
        if (total := case.bus[:, c.PD].sum()) <= 0:
            raise InputError(f"{case.name} has no load to bring to the totals of {table.path}.")
        common["load"] = table.numbers("load_mw", total) / total
        table.take(["load_mw"], "the total load")
    common["ramp"] = table.numbers("ramp", np.inf, infinite=True)
    for name, values in common.items():
        least = "positive" if name in ("hours", "rating") else "0 or more"
        table.require(values > 0 if least == "positive" else values >= 0, name, f"must be {least}")
    names = table.text("period", "")
    for line in (line for line in periods if _TOTAL.fullmatch(names[line])):
        raise table.error(line, None, f"{names[line]!r} is no period: delete the row")
    named = _named_columns(table, case)
    if not named and not any(name in table for name in (*common, "load_mw")):
        raise InputError(
            f"{table.path} changes nothing: it needs a column such as 'load', 'load 3' or "
            "'availability 2'."
        )
    cases = []
    for line in periods:
        own = {
            kind: {row: v[line] for row, v in rows.items() if v[line] == v[line]}
            for kind, rows in named.items()
        }
        changed = _changed(case, {name: values[line] for name, values in common.items()}, own)
        cases.append(replace(changed, period=names[line] or str(line)))
    return cases


def _named_columns(table: Table, case: Case) -> dict[str, dict[int, Floats]]:
    """By what it sets and by the row of the case, a column's values."""
    taken = {index for name in ALIASES for index in table.matches(name)}
    found: dict[str, dict[int, Floats]] = {}
    for index, heading in enumerate(table.names):
        if index in taken:
            continue
        if len(rows := case.find("gen", heading.strip())) == 1 and not heading.strip().isdigit():
            kind, own = "availability", "gen"
        elif parts := _HEADING.fullmatch(heading.strip()):
            kind, own = _WORDS[parts[1].lower()]
            try:
                rows = _rows(case, own, parts[2])
            except LookupError as error:
                raise InputError(
                    f"{table.path}, column {heading!r}: {parts[2]!r} {error}."
                ) from None
        else:
            continue
        values = table.numbers(index, np.nan)
        table.take([index], f"the {kind} of {case.label(own, rows[0])}")
        if kind == "availability":
            table.require(~((values < 0) | (values > 1)), index, "is no share of Pmax, from 0 to 1")
        elif kind in ("ramp", "rating"):
            table.require(~(values < 0), index, "is negative")
        for row in rows:
            if found.setdefault(kind, {}).setdefault(row, values) is not values:
                raise InputError(f"{table.path} gives the {kind} of {case.label(own, row)} twice.")
    return found


def _rows(case: Case, table: str, text: str) -> list[int]:
    if not re.fullmatch("[0-9]{1,15}", text):
        if table not in case.elements:
            raise LookupError("is no number, and the case has no names")
        return named_rows(case, table, text)
    if table == "bus":
        if not (
            rows := case.find("bus", text)
            or np.flatnonzero(case.bus[:, c.BUS_I] == int(text)).tolist()
        ):
            raise LookupError("is no bus of the case")
        return rows[:1]
    if not 1 <= int(text) <= (count := len(getattr(case, table))):
        raise LookupError(f"is not a row of the case's table, 1 to {count}")
    return [int(text) - 1]


def _changed(case: Case, common: dict[str, float], named: dict[str, dict[int, float]]) -> Case:
    bus, gen, branch = case.bus.copy(), case.gen.copy(), case.branch.copy()
    bus[:, c.PD] *= common["load"]
    for row, load in named.get("load", {}).items():
        bus[row, c.PD] = load
    ratings = [c.RATE_A, c.RATE_B, c.RATE_C]
    branch[:, ratings] *= common["rating"]
    for row, rating in named.get("rating", {}).items():  # B and C keep their ratios to A
        stated = branch[row, c.RATE_A]
        branch[row, ratings] *= rating / stated if stated else 0.0
        branch[row, c.RATE_A] = max(rating, c.NO_CAPACITY)
    for row, share in named.get("availability", {}).items():
        most = gen[row, c.PMAX] = share * gen[row, c.PMAX] if share else 0.0
        gen[row, [c.PMIN, c.PG]] = np.minimum(gen[row, [c.PMIN, c.PG]], most)
    ramps = {}
    for row, most in enumerate(np.abs(case.gen[:, [c.PMAX, c.PMIN]]).max(axis=1).tolist()):
        usual = common["ramp"] * most if common["ramp"] < np.inf and most < np.inf else np.inf
        if (limit := named.get("ramp", {}).get(row, usual)) < np.inf:
            ramps["gen", row] = RampLimit(limit, limit, named.get("initial", {}).get(row, np.nan))
    gencost = case.gencost
    if gencost is not None and (prices := named.get("price")):
        gencost = np.pad(gencost, ((0, 0), (0, max(c.COST + 2 - gencost.shape[1], 0))))
        for row, price in prices.items():
            count = int(gencost[row, c.NCOST])
            if gencost[row, c.MODEL] == c.POLYNOMIAL and count >= 2:
                gencost[row, c.COST + count - 2] = price
            else:
                gencost[row, : c.COST + 2] = c.POLYNOMIAL, 0, 0, 2, price, 0
    return replace(
        case,
        bus=bus,
        gen=gen,
        branch=branch,
        gencost=gencost,
        ramp_limits={**case.ramp_limits, **ramps},
        hours=common["hours"],
        storage_hours=common["hours"],
    )
