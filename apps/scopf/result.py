"""A SCOPF result. Arrays follow the rows of the case's tables, and names count them from 1."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from coblock import Result
from coblock.apps.grid import columns as c
from coblock.apps.scopf.aftermath import Aftermath, trace
from coblock.apps.scopf.contingencies import Outage
from coblock.apps.scopf.study import Study
from coblock.extend import Columns, Floats, Ints, Payload
from coblock.protocols.errors import listing

_SHOWN = 5


@dataclass(kw_only=True, repr=False, eq=False)
class ScopfResult(Result):
    """Where there is no dispatch, what depends on one is None or empty."""

    load_mw: float
    contingencies: int
    skipped: list[Payload]
    notes: list[str]
    overloads: list[Payload] = field(default_factory=list)
    shortages: list[Payload] = field(default_factory=list)
    binding: list[Payload] = field(default_factory=list)
    generation_cost: float | None = None
    lower_bound: float | None = None
    plain_cost: float | None = None
    dispatch_mw: Floats | None = None
    plain_dispatch_mw: Floats | None = None
    nodal_prices: Floats | None = None
    _study: Study
    _outages: list[Outage]

    @property
    def security_cost(self) -> float | None:
        """What generation costs beyond plain OPF."""
        if self.generation_cost is None or self.plain_cost is None:
            return None
        return self.generation_cost - self.plain_cost

    @cached_property
    def flows_mw(self) -> Floats | None:
        network = self._study.network
        return None if self.dispatch_mw is None else self._by_branch(network.flows(self._dispatch))

    @cached_property
    def angles_deg(self) -> Floats | None:
        if self.dispatch_mw is None:
            return None
        network = self._study.network
        return spread(
            network.angles(self._dispatch), network.bus_rows, len(network.case.bus), np.nan
        )

    @cached_property
    def worst_flows_mw(self) -> Floats | None:
        """Each branch's largest flow over the outages, after their redispatch."""
        return None if self.dispatch_mw is None else self._by_branch(self._aftermath.worst_flows)

    @cached_property
    def redispatch(self) -> list[Payload]:
        """For each outage that needs one: the least movement that leaves the least overload."""
        if self.dispatch_mw is None:
            return []
        rows = self._study.network.unit_rows
        return [
            {"outage": self._outages[number].name, "generator": row + 1, "change_mw": change}
            for number, (units, changes) in self._aftermath.redispatch.items()
            for row, change in zip(rows[units].tolist(), changes.tolist(), strict=True)
        ]

    @property
    def _dispatch(self) -> Floats:
        assert self.dispatch_mw is not None
        return self.dispatch_mw[self._study.network.unit_rows]

    @cached_property
    def _aftermath(self) -> Aftermath:
        return trace(self._study, self._outages, self._dispatch)

    def _by_branch(self, values: Floats, absent: float = 0.0) -> Floats:
        return spread(values, self._study.network.branch_rows, len(self._study.case.branch), absent)

    def _json_fields(self) -> dict[str, Any]:
        names = (
            "generation_cost lower_bound plain_cost security_cost load_mw dispatch_mw nodal_prices "
            "flows_mw angles_deg contingencies skipped overloads shortages binding notes"
        )
        rounds = {name: self.details.get(name, 0) for name in ("admm_rounds", "cut_rounds")}
        return {name: getattr(self, name) for name in names.split()} | rounds

    def _summary(self) -> list[tuple[str, str]]:
        case = self._study.case
        size = f"{len(case.bus)} buses, {len(case.gen)} generators, {len(case.branch)} branches"
        kind = "preventive" if self._study.preventive else "corrective"
        lines = [("Case", f"{case.name}: {size}, {self.load_mw:.1f} MW of load")]
        lines.append(("Outages", f"{self.contingencies}, {kind}"))
        for reason in dict.fromkeys(entry["reason"] for entry in self.skipped):
            names = [entry["outage"] for entry in self.skipped if entry["reason"] == reason]
            lines.append(
                (
                    "Not secured",
                    f"{len(names)} skipped, as each {_WHY[reason]}: {listing(names, 3)}",
                )
            )
        if self.method == "admm":
            rounds = (self.details.get(name, 0) for name in ("admm_rounds", "cut_rounds"))
            lines.append(("Rounds", "{} of ADMM, {} of cuts".format(*rounds)))
        lines += self._cost_lines()
        if self.binding:
            lines.append(("Binding outages", listing(entry["outage"] for entry in self.binding)))
        return lines + [("!Note", note) for note in self.notes] + self._warnings()

    def _cost_lines(self) -> list[tuple[str, str]]:
        if self.generation_cost is None or self.objective is None:
            return []
        lines = [("Generation cost", f"{self.generation_cost:.2f}")]
        if self._study.price:
            lines.append(("With overloads priced", f"{self.objective:.2f}"))
        if self.lower_bound is not None:
            lines.append(("Lower bound", f"{self.lower_bound:.2f}"))
        if self.security_cost is not None and self.contingencies:
            lines.append(
                (
                    "Cost of security",
                    f"{self.security_cost:z.2f} over plain OPF's {self.plain_cost:.2f}",
                )
            )
        if self.nodal_prices is not None:
            low, high = (f"{end(self.nodal_prices):z.2f}" for end in (np.nanmin, np.nanmax))
            lines.append(
                ("Nodal prices", f"{low} everywhere" if low == high else f"{low} to {high}")
            )
        return lines

    def _warnings(self) -> list[tuple[str, str]]:
        lines = []
        if self.overloads:
            total = sum(entry["overload_mw"] for entry in self.overloads)
            outages = len({entry["outage"] for entry in self.overloads})
            amount = f"{total:.6g} MW in all, in {len(self.overloads)} pairs of outage and branch"
            lines.append(("!NOT SECURE", f"{outages} outages leave overloads: {amount}"))
        for e in self.overloads[:_SHOWN]:
            branch = f"branch {e['branch']} ({e['from_bus']}-{e['to_bus']})"
            excess = f"{e['overload_mw']:.5g} MW over {e['limit_mw']:g}"
            lines.append(("!Overload", f"{branch}, {excess}, on losing {e['outage']}"))
        for entry in self.shortages[:_SHOWN]:
            lines.append(
                ("!Shortage", f"{entry['shortage_mw']:.5g} MW on losing {entry['outage']}")
            )
        return lines

    def _tables(self) -> dict[str, Columns]:
        """Every list is written even when empty, so that none is left over from an earlier run."""
        case, tables = self._study.case, dict[str, Columns]()
        if self.dispatch_mw is not None:
            outages = self._by_branch(self._aftermath.worst_outage.astype(float), -1).astype(int)
            tables["dispatch"] = _filled(
                generator=np.arange(1, len(case.gen) + 1),
                bus=case.gen[:, c.GEN_BUS].astype(int),
                dispatch_mw=self.dispatch_mw,
                plain_dispatch_mw=self.plain_dispatch_mw,
            )
            tables["buses"] = _filled(
                bus=case.bus[:, c.BUS_I].astype(int),
                angle_deg=self.angles_deg,
                price=self.nodal_prices,
            )
            tables["branches"] = _filled(
                branch=np.arange(1, len(case.branch) + 1),
                from_bus=case.branch[:, c.F_BUS].astype(int),
                to_bus=case.branch[:, c.T_BUS].astype(int),
                flow_mw=self.flows_mw,
                rating_mw=case.branch[:, c.RATE_A],
                worst_flow_mw=self.worst_flows_mw,
                worst_outage=[
                    self._outages[number].name if number >= 0 else "" for number in outages
                ],
            )
        for name, headings in _LISTS.items():
            entries = getattr(self, name)
            tables[name] = {key: [entry[key] for entry in entries] for key in headings.split()}
        return tables


_WHY = {
    "splits the network": "splits the network",
    "already out of service": "is out of service already",
    "listed before": "repeats another",
}
_LISTS = {
    "overloads": "outage branch from_bus to_bus flow_mw limit_mw overload_mw",
    "shortages": "outage shortage_mw",
    "binding": "outage shadow_price",
    "redispatch": "outage generator change_mw",
    "skipped": "outage reason",
}


def spread(values: Floats, rows: Ints, count: int, absent: float = 0.0) -> Floats:
    """From what is in service to all the rows of its table."""
    table = np.full(count, absent)
    table[rows] = values
    return table


def _filled(**columns: Any) -> Columns:
    return {name: column for name, column in columns.items() if column is not None}
