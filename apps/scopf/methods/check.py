"""`--check`: the N-1 analysis of the case's own dispatch, with no costs."""

from dataclasses import replace

import numpy as np
from msgspec import Struct

from coblock import InputError, Status
from coblock.apps.grid import columns as c
from coblock.apps.grid.dc import DcGrid
from coblock.apps.scopf.model.dispatch import describe_dispatch
from coblock.apps.scopf.model.study import TOLERANCE_MW, Study, unit_limits
from coblock.apps.scopf.subproblems.blocks import GROUP_PREFIX, gather_report, overload_entries
from coblock.extend import Floats, Method, Payload, Progress, Run, WarmStart


def own_dispatch(grid: DcGrid) -> tuple[Floats, list[str]]:
    """The case's dispatch over all units, with each island's reference making up its balance."""
    case, dispatch, notes = grid.case, np.zeros(grid.unit_bus.size), []
    dispatch[: grid.generators] = case.gen[grid.unit_rows, c.PG]
    flow, (arriving, loss) = case.dcline[grid.dc_line_rows, c.DC_PF], grid.dc_losses()
    dispatch[grid.terminals] = np.column_stack([-flow, arriving * flow - loss])
    for unit in np.flatnonzero(~np.isfinite(dispatch)).tolist():
        raise InputError(f"{case.name}: {grid.unit_name(unit)} has no output to check.")
    missing = grid.island_load - np.bincount(grid.unit_island, dispatch, grid.island_load.size)
    buses = grid.bus_rows[grid.unit_bus[: grid.generators]]
    for island in np.flatnonzero(np.abs(missing) > 1e-9).tolist():
        reference = grid.bus_rows[grid.references[island]]
        units = np.flatnonzero(grid.unit_island[: grid.generators] == island)
        if not units.size:
            raise InputError(
                f"{case.name}: the island of {case.label('bus', reference)} has no generator to "
                f"make up {missing[island]:.6g} MW, so there is no dispatch to check."
            )
        # As in MATPOWER, the first PV bus stands in for a reference bus that has no generator.
        kinds = case.bus[buses[units], c.BUS_TYPE]
        unmarked = ~np.isin(grid.unit_rows[units], case.slack_units)
        slack = units[np.lexsort((unmarked, buses[units], kinds != c.PV, kinds != c.REF))[0]]
        dispatch[slack] += missing[island]
        if abs(missing[island]) > TOLERANCE_MW:
            moved = f"{missing[island]:+.6g} MW, to {dispatch[slack]:.6g} MW"
            notes.append(f"{grid.unit_name(slack)} makes up the balance: {moved}")
    return dispatch, notes


class Checked(Struct, frozen=True):
    report: dict[str, object] = {}


class Check(Method[Checked]):
    """One round, among the outages' blocks alone."""

    name, state_type = "check", Checked

    def __init__(self, study: Study, dispatch: Floats, context: Payload) -> None:
        self._study, self._dispatch, self._context = study, dispatch, context

    async def start(self, run: Run, warm: WarmStart | None) -> Checked:
        return Checked()

    async def step(self, run: Run, state: Checked) -> tuple[Checked, Progress]:
        groups = run.select(name for name in run.blocks if name.startswith(GROUP_PREFIX))
        answers = await run.call("report", {"dispatch": self._dispatch}, groups)
        report = gather_report(answers, self._context) | self._base_case()
        left = any(report[name] for name in ("base_overloads", "overloads", "shortages"))
        message = "The case's own dispatch was checked, with the best redispatch after each outage."
        progress = Progress(0.0, 0.0, Status.OPTIMAL, message, phase="check")
        failed = left or report["imbalances"]
        return Checked(report), replace(progress, status=Status.INFEASIBLE) if failed else progress

    async def finish(self, run: Run, state: Checked, status: Status) -> Payload:
        return dict(state.report)

    def _base_case(self) -> Payload:
        network = self._study.network
        flows, rating = network.flows(self._dispatch), network.ratings()
        over = np.flatnonzero(np.abs(flows) > rating + TOLERANCE_MW)
        over = over[np.argsort(rating[over] - np.abs(flows[over]))]
        entries = overload_entries(self._study, over, flows[over], rating)
        found = {"base_overloads": entries, "outside_limits": self._outside_limits()}
        return describe_dispatch(self._study, self._dispatch) | found

    def _outside_limits(self) -> list[Payload]:
        network, (lower, upper, _) = self._study.network, unit_limits(self._study.network)
        beyond = np.maximum(lower - self._dispatch, self._dispatch - upper)
        beyond[network.terminals[:, 1]] = 0.0  # the sending end speaks for a DC line
        worst = np.argsort(-beyond, kind="stable")[: (beyond > TOLERANCE_MW).sum()].tolist()
        return [{"unit": network.unit_name(u), "outside_mw": float(beyond[u])} for u in worst]


def admitting(study: Study, dispatch: Floats) -> Study:
    """The study with limits that hold this dispatch: a unit beyond one may stay, or come back."""
    lower, upper = np.minimum(study.lower, dispatch), np.maximum(study.upper, dispatch)
    return Study(study.data | {"lower": lower, "upper": upper})
