"""From a case and a few choices to a solved, or an exported, SCOPF run."""

import os
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from coblock import Agree, InputError, Result, Status, solve
from coblock.apps.grid import CaseSource, load_case
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.readers.loading import THREE_BUS
from coblock.apps.scopf import base, party
from coblock.apps.scopf.central import solve_central
from coblock.apps.scopf.contingencies import ContingencySource, Outage, choose_outages
from coblock.apps.scopf.costs import Costs, read_costs
from coblock.apps.scopf.outages import GROUP_PREFIX, OutageGroup
from coblock.apps.scopf.result import ScopfResult, spread
from coblock.apps.scopf.study import Study, define_study
from coblock.coordinator.settings import Settings
from coblock.extend import BlockError, Coupling, Options, Payload, export, split_options
from coblock.protocols.errors import suggestion

_METHODS = ("cuts", "admm", "central")
# Outages × branches for which another process repays its start, with and without redispatch.
_WORK_A_PROCESS = {False: 1e6, True: 3e7}


@dataclass(frozen=True)
class _Plan:
    grid: DcGrid
    study: Study
    costs: Costs
    outages: list[Outage]
    skipped: list[Payload]
    notes: list[str]
    method: str
    polish: bool

    def parties(self, groups: int) -> dict[str, Payload]:
        """Outages are dealt out in turn, as neighbours in the list tend to be alike in work."""
        shared = {"study": self.study.data, "method": self.method}
        parties: dict[str, Payload] = {base.NAME: {**shared, "costs": vars(self.costs)}}
        groups = max(1, min(groups, len(self.outages)))
        for group in range(groups):
            name = f"{GROUP_PREFIX}{group + 1}"
            own = [[o.number, o.name, o.branches, o.units] for o in self.outages[group::groups]]
            parties[name] = {**shared, "group": name, "outages": own}
        return parties

    def couplings(self) -> dict[str, Coupling]:
        return {base.COUPLING: Agree()} if self.method == "admm" else {}

    def method_options(self) -> Payload:
        return {
            "soft": self.study.price is not None,
            "polish": self.polish,
            "skipped": self.skipped,
        }


def scopf(
    case: CaseSource,
    *,
    contingencies: ContingencySource | None = None,
    ramp: float | str = 0.1,
    overload_price: float | None = None,
    rating: str = "A",
    rating_scale: float = 1.0,
    method: str = "cuts",
    polish: bool = True,
    **options: Unpack[Options],
) -> ScopfResult:
    """The cheapest dispatch that survives every outage, or the reason that there is none.

    `case` is a MATPOWER file, a PGLib name, "three-bus" or a PYPOWER dict. `contingencies` is
    "all" (the default), "none", a file, or a list of branch rows counted from 1 and of dicts with
    `name`, `branches` and `generators`.
    """
    plan = _plan(case, contingencies, ramp, overload_price, rating, rating_scale, method, polish)
    if method != "central":
        return _result(plan, _distributed(plan, options))
    Settings(**split_options(options)[1])  # it has no rounds, but a mistake is still one
    return _result(plan, _central(plan))


def export_scopf(
    folder: str | os.PathLike[str],
    case: CaseSource,
    *,
    contingencies: ContingencySource | None = None,
    ramp: float | str = 0.1,
    overload_price: float | None = None,
    rating: str = "A",
    rating_scale: float = 1.0,
    method: str = "cuts",
    polish: bool = True,
    **options: Unpack[Options],
) -> Path:
    """Write a run file and party files: the base's with the costs, and the outages' without."""
    if method == "central":
        raise InputError("The central method has no parties to export.")
    plan = _plan(case, contingencies, ramp, overload_price, rating, rating_scale, method, polish)
    parties = plan.parties((options.get("agents") or 3) - 1)
    settings: Payload = {**options, "method": method, "method_options": plan.method_options()}
    return export(folder, "scopf", parties, plan.couplings(), **settings)


def _plan(
    source: CaseSource,
    contingencies: ContingencySource | None,
    ramp: float | str,
    overload_price: float | None,
    rating: str,
    rating_scale: float,
    method: str,
    polish: bool,
) -> _Plan:
    if method not in _METHODS:
        raise InputError(f"SCOPF has no method {method!r}.{suggestion(str(method), _METHODS)}")
    if not polish and method != "admm":
        raise InputError("--no-polish goes with --method admm only.")
    grid = DcGrid(load_case(source))
    study, notes = define_study(grid, ramp, overload_price, rating, rating_scale)
    if contingencies is None:  # the paper's example cannot survive losing a line into its load
        contingencies = [1] if grid.case.name == THREE_BUS else "all"
    costs = read_costs(grid)
    return _Plan(grid, study, costs, *choose_outages(grid, contingencies), notes, method, polish)


def _distributed(plan: _Plan, options: Options) -> Result:
    agents = options.get("agents")
    if agents is None and options.get("launcher", "local") == "local":
        work = len(plan.outages) * plan.study.limit.size / _WORK_A_PROCESS[plan.study.preventive]
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        agents = min(cores or 1, 1 + int(work), 8)
        agents *= agents > 1
    parties = plan.parties(agents or 8 * (agents is None))
    # The base block and the outages work in turns, so the first process does both.
    first = parties.pop(base.NAME) | parties.pop(f"{GROUP_PREFIX}1")
    shares = {f"{base.NAME} and {GROUP_PREFIX}1": first, **parties}
    blocks = {name: partial(party.blocks, data, open_books=True) for name, data in shares.items()}
    settings: Options = {**options, "agents": agents}
    return solve(
        blocks,
        plan.couplings(),
        method=party.method(plan.method, plan.method_options()),
        **settings,
    )


def _central(plan: _Plan) -> Result:
    started, study = time.monotonic(), plan.study
    try:
        found = solve_central(plan.grid, study, plan.costs, plan.outages)
    except BlockError as error:
        return Result(
            status=Status.STALLED, message=f"{error}: use --method cuts.", method="central"
        )
    if found is None:
        explained = _distributed(_Plan(**{**vars(plan), "method": "cuts"}), {"agents": 0})
        if explained.status == Status.INFEASIBLE:
            explained.method, explained.seconds = "central", time.monotonic() - started
            return explained
        message = "The central solver failed at the edge of feasibility: use --method cuts."
        return Result(status=Status.STALLED, message=message, method="central")
    report = OutageGroup(study, plan.outages).answer("report", found)
    report["overloads"].sort(key=lambda entry: -entry["overload_mw"])
    owner = base.Base(study, plan.costs, open_books=True, coupled=False)
    outcome = owner.outcome(found["dispatch"], report["overload"]) | found
    status, message = Status.OPTIMAL, "Solved as one program, and checked against every outage."
    if report["shortages"] or (study.price is None and report["worst"] > 1e-3):
        status, message = Status.STALLED, "The central solver's dispatch fails the check."
    elif unit := owner.endless(found["dispatch"]):
        status, message = Status.UNBOUNDED, f"The cost falls without end as {unit} moves."
    return Result(
        status=status,
        message=message,
        method="central",
        objective=outcome["objective"],
        seconds=time.monotonic() - started,
        details=report | found,
        solutions={base.NAME: outcome},
    )


def _result(plan: _Plan, run: Result) -> ScopfResult:
    grid, own, details = plan.grid, run.solutions.get(base.NAME, {}), run.details
    fields: dict[str, Any] = {name: details.get(name, []) for name in ("overloads", "shortages")}
    fields |= {name: own.get(name) for name in ("generation_cost", "plain_cost", "dispatch_mw")}
    if "plain_dispatch" in own:
        fields["plain_dispatch_mw"] = spread(
            own["plain_dispatch"], grid.unit_rows, len(grid.case.gen)
        )
    if "nodal_prices" in own:
        fields["nodal_prices"] = spread(
            own["nodal_prices"], grid.bus_rows, len(grid.case.bus), np.nan
        )
    binding = zip(own.get("binding_weights", ()), own.get("binding", ()), strict=True)
    return ScopfResult(
        **vars(run),
        **fields,
        binding=[
            {"outage": plan.outages[number].name, "shadow_price": float(weight)}
            for weight, number in sorted(binding, reverse=True)
        ],
        lower_bound=details.get("lower_bound"),
        load_mw=float(grid.load.sum()),
        contingencies=len(plan.outages),
        skipped=plan.skipped,
        notes=plan.notes,
        _study=plan.study,
        _outages=plan.outages,
    )
