"""A SCOPF result. Arrays follow the rows of the case's tables, and names count them from 1."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.scopf.model.dispatch import all_rows
from coblock.apps.scopf.model.outage import Outage
from coblock.apps.scopf.model.study import TOLERANCE_MW, Study
from coblock.apps.scopf.results.post_contingency import PostContingency, analyse_outages
from coblock.apps.scopf.results.security import SecurityResult, as_table
from coblock.apps.tables import Account, account_lines
from coblock.extend import Columns, Floats, Payload, counted, listing


@dataclass(kw_only=True, repr=False, eq=False)
class ScopfResult(SecurityResult):
    """What `scopf` returns. Where there is no dispatch, what depends on one is None or empty.

    Attributes:
        headline, secure: the verdict. `secure` is None if some outages were not studied.
        objective, generation_cost, lower_bound: the total cost, that of generation alone, and a
            proven bound on the total.
        plain_cost, plain_dispatch_mw, security_cost: plain OPF, and what generation costs beyond.
        dispatch_mw, flows_mw, angles_deg, nodal_prices: by row of the case's tables.
        contingencies, skipped, notes: how many outages were studied, which were not and why, and
            what of the input was left out.
        overloads, shortages, imbalances, shed, dark: what remains wrong, worst first.
        binding: the outages that shape the dispatch, with their shadow prices.
        redispatch, worst_flows_mw: what follows each outage; computed when asked for.
        dc_lines, phase_shifters: the settings that were chosen for them.
        sources, inputs: the files that were read, and an `Account` of each table.
    """

    load_mw: float
    dispatchable_load_mw: float
    contingencies: int
    binding: list[Payload] = field(default_factory=list)
    generation_cost: float | None = None
    lower_bound: float | None = None
    plain_cost: float | None = None
    dispatch_mw: Floats | None = None
    plain_dispatch_mw: Floats | None = None
    nodal_prices: Floats | None = None
    sources: dict[str, str] = field(default_factory=dict)
    inputs: list[Account] = field(default_factory=list)
    _case: Case
    _units: Floats | None
    _study: Study
    _outages: list[Outage]

    @property
    def security_cost(self) -> float | None:
        """What generation costs beyond plain OPF."""
        if self.generation_cost is None or self.plain_cost is None:
            return None
        return self.generation_cost - self.plain_cost

    @property
    def names(self) -> dict[str, list[Any]]:
        """For a file with ids of its own: the id, name and label of each row of the arrays."""
        elements, kinds = self._case.elements, {"bus": "buses", "gen": "generators"}
        kinds |= {"branch": "branches", "dcline": "dc_lines"}
        return {kinds[table]: [e._asdict() for e in own] for table, own in elements.items()}

    @cached_property
    def flows_mw(self) -> Floats | None:
        network = self._study.network
        return None if self.dispatch_mw is None else self._by_branch(network.flows(self._dispatch))

    @cached_property
    def angles_deg(self) -> Floats | None:
        if self.dispatch_mw is None:
            return None
        network = self._study.network
        return all_rows(
            network.angles(self._dispatch), network.bus_rows, len(network.case.bus), np.nan
        )

    @cached_property
    def worst_flows_mw(self) -> Floats | None:
        """Each branch's largest flow over the outages, after their redispatch."""
        return (
            None
            if self.dispatch_mw is None
            else self._by_branch(self._post_contingency.worst_flows)
        )

    @cached_property
    def redispatch(self) -> list[Payload]:
        """For each outage that needs one: the least movement that leaves the least overload."""
        if self.dispatch_mw is None:
            return []
        rows, case = self._study.network.unit_rows, self._study.case
        return [
            {"outage": self._outages[number].name, "generator": row + 1, "change_mw": change}
            | ({"name": case.label("gen", row)} if "gen" in case.elements else {})
            for number, (units, changes) in self._post_contingency.redispatch.items()
            for row, change in zip(rows[units].tolist(), changes.tolist(), strict=True)
        ]

    def _loadings(self) -> tuple[Floats, Floats]:
        """Each branch's share of its limit, before any outage and after its worst one."""
        network = self._study.network

        def share(flows: Floats, limit: Floats) -> Floats:  # a limit of 0 is full when idle
            idle = TOLERANCE_MW * (limit == 0)
            shares: Floats = (np.abs(flows) + idle) / (limit + idle)
            return shares

        before = share(network.flows(self._dispatch), network.ratings())
        return before, share(self._post_contingency.worst_flows, self._study.limit)

    @property
    def _dispatch(self) -> Floats:
        assert self._units is not None
        return self._units

    @cached_property
    def _post_contingency(self) -> PostContingency:
        return analyse_outages(self._study, self._outages, self._dispatch)

    def _by_branch(self, values: Floats, absent: float = 0.0) -> Floats:
        whole = all_rows(
            values, self._study.network.branch_rows, len(self._study.case.branch), absent
        )
        return whole[: len(self._case.branch)]  # without the study's own ties

    def json_fields(self) -> dict[str, Any]:
        names = (
            "generation_cost lower_bound plain_cost security_cost load_mw dispatch_mw nodal_prices "
            "flows_mw angles_deg binding dispatchable_load_mw sources inputs"
        )
        rounds = {name: self.details.get(name, 0) for name in ("admm_rounds", "cut_rounds")}
        own = {name: getattr(self, name) for name in names.split()}
        return self._security_json() | own | rounds | ({"names": self.names} if self.names else {})

    def answer_sentence(self) -> str:
        if self.generation_cost is None:
            return ""
        kind = "given" if self.method == "check" else "security-constrained"
        answer = f"The {kind} dispatch costs {self.generation_cost:z,.2f} an hour"
        if self.secure and self.security_cost is not None and self.method != "check":
            more = f"{self.security_cost:,.2f}" if self.security_cost >= 0.005 else "no"
            return f"{answer}, {more} more than plain OPF."
        return f"{answer}."

    def summary_lines(self) -> list[tuple[str, str]]:
        case = self._case
        size = f"{counted(len(case.bus), 'bus', 'es')}, {counted(len(case.gen), 'generator')}, "
        size += counted(len(case.branch), "branch", "es")
        kind = "preventive" if self._study.preventive else "corrective"
        load = f"{self.load_mw:.1f} MW of load"
        if self.dispatchable_load_mw > 0:
            served = self.load_mw + self.dispatchable_load_mw
            load = (
                f"{served:.1f} MW of load, of which {self.dispatchable_load_mw:.1f} is dispatchable"
            )
        lines = [("Case", f"{case.name}: {size}, {load}")]
        files = [f"{name} ({keyword})" for keyword, name in self.sources.items()]
        lines += [("Files", ", ".join(files))] * bool(files)
        lines += [("Outages", f"{self.contingencies}, {kind}"), *self._scope_lines()]
        if self.method == "admm":
            rounds = (self.details.get(name, 0) for name in ("admm_rounds", "cut_rounds"))
            lines.append(("Rounds", "{} of ADMM, {} of cuts".format(*rounds)))
        lines += self._cost_lines()
        if self.binding:
            lines.append(("Binding outages", listing(entry["outage"] for entry in self.binding)))
        tables = account_lines(self.inputs)
        told = {text for _, text in tables}
        return lines + [line for line in self._warnings() if line[1] not in told] + tables

    def _cost_lines(self) -> list[tuple[str, str]]:
        if self.generation_cost is None or self.objective is None:
            return []
        lines = [("Generation cost", f"{self.generation_cost:.2f} an hour")]
        if shed_price := self._study.shed_price:
            for label, amount in (("Shedding", self.shed_mw), ("Imbalances", self.imbalance_mw)):
                cost = f"{amount:.6g} MW, at a cost of {shed_price * amount:.2f} an hour"
                lines.append(("!" * (amount > 0) + label, cost))
            lines.append(("With all that is priced", f"{self.objective:.2f} an hour"))
        elif self._study.price:
            lines.append(("With overloads priced", f"{self.objective:.2f} an hour"))
        if self.lower_bound is not None:
            lines.append(("Lower bound", f"{self.lower_bound:.2f} an hour"))
        if self.security_cost is not None and self.contingencies and not self.shed:
            lines.append(
                (
                    "Cost of security",
                    f"{self.security_cost:z.2f} an hour, over plain OPF's {self.plain_cost:.2f}",
                )
            )
        if self.nodal_prices is not None:
            low, high = (f"{end(self.nodal_prices):z.2f}" for end in (np.nanmin, np.nanmax))
            lines.append(
                (
                    "Nodal prices",
                    f"{low} per MWh everywhere" if low == high else f"{low} to {high} per MWh",
                )
            )
        return lines

    def output_tables(self) -> dict[str, Columns]:
        case, tables = self._case, dict[str, Columns]()
        if self.dispatch_mw is not None:
            outages = self._by_branch(self._post_contingency.worst_outage.astype(float), -1).astype(
                int
            )
            tables["dispatch"] = _filled(
                generator=np.arange(1, len(case.gen) + 1),
                bus=case.bus_ids(case.gen[:, c.GEN_BUS]),
                dispatch_mw=self.dispatch_mw,
                plain_dispatch_mw=self.plain_dispatch_mw,
            )
            tables["buses"] = _filled(
                bus=case.bus_ids(case.bus[:, c.BUS_I]),
                angle_deg=self.angles_deg,
                price=self.nodal_prices,
            )
            tables["branches"] = _filled(
                branch=np.arange(1, len(case.branch) + 1),
                from_bus=case.bus_ids(case.branch[:, c.F_BUS]),
                to_bus=case.bus_ids(case.branch[:, c.T_BUS]),
                flow_mw=self.flows_mw,
                rating_mw=case.branch[:, c.RATE_A],
                worst_flow_mw=self.worst_flows_mw,
                worst_outage=[
                    self._outages[number].name if number >= 0 else "" for number in outages
                ],
            )
            for name, table in (("dispatch", "gen"), ("buses", "bus"), ("branches", "branch")):
                if own := case.elements.get(table):
                    ids = {} if table == "bus" else {"id": [element.id for element in own]}
                    tables[name] = {**tables[name], **ids, "name": [e.name for e in own]}
        tables["binding"] = as_table(self.binding, "outage shadow_price")
        tables["redispatch"] = as_table(self.redispatch, "outage generator change_mw")
        return self._list_tables() | tables


def _filled(**columns: Any) -> Columns:
    return {name: column for name, column in columns.items() if column is not None}
