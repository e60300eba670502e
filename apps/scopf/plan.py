"""From a case and the user's choices to what each party is given."""

from dataclasses import dataclass, replace

import numpy as np

from coblock import Agree, InputError
from coblock.apps.grid import Case, CaseSource, load_case
from coblock.apps.grid import columns as c
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.readers.loading import THREE_BUS
from coblock.apps.scopf.inputs.contingencies import (
    ContingencySource,
    choose_outages,
    list_contingencies,
    removed_loads,
)
from coblock.apps.scopf.inputs.cost_file import with_costs
from coblock.apps.scopf.inputs.reading import Reading
from coblock.apps.scopf.master import block as base
from coblock.apps.scopf.methods.check import admitting, own_dispatch
from coblock.apps.scopf.model.costs import Costs, read_costs
from coblock.apps.scopf.model.external_grids import with_ties
from coblock.apps.scopf.model.outage import Outage
from coblock.apps.scopf.model.study import COUPLING, TOLERANCE_MW, Rules, Study, define_study
from coblock.apps.scopf.subproblems.blocks import GROUP_PREFIX
from coblock.apps.tables import Source
from coblock.extend import Coupling, Floats, Payload, listing, suggestion

_METHODS = ("cuts", "admm", "central")


@dataclass(frozen=True, kw_only=True)
class Choices(Rules):
    """The keywords of `scopf`."""

    contingencies: ContingencySource | None
    islanding: str
    dc_lines: bool
    costs: Source | None
    method: str
    polish: bool
    check: bool = False


@dataclass(frozen=True)
class Plan:
    case: Case  # as the user gave it
    reading: Reading
    grid: DcGrid
    study: Study
    outages: list[Outage]
    skipped: list[Payload]
    notes: list[str]
    method: str
    polish: bool
    costs: Costs | None  # to optimise, or else...
    dispatch: Floats | None  # ...this to check

    def parties(self, groups: int) -> dict[str, Payload]:
        """Outages are dealt out in turn, as neighbours in the list tend to be alike in work."""
        shared = {"study": self.study.data, "method": self.method}
        parties: dict[str, Payload] = {}
        if self.costs:
            parties[base.NAME] = {**shared, "costs": vars(self.costs)}
        groups = max(1, min(groups, len(self.outages)))
        for group in range(groups):
            name = f"{GROUP_PREFIX}{group + 1}"
            own = [outage.fields() for outage in self.outages[group::groups]]
            parties[name] = {**shared, "group": name, "outages": own}
        return parties

    def party_version(self) -> int:
        """The earliest that can say it all, so that an earlier coblock can still take part."""
        return max(self.study.version, 1 + any(outage.dark for outage in self.outages))

    def couplings(self) -> dict[str, Coupling]:
        return {COUPLING: Agree()} if self.method == "admm" else {}

    def method_options(self) -> Payload:
        soft = self.study.price is not None
        return {"soft": soft, "polish": self.polish, "skipped": self.skipped, "notes": self.notes}


def make_plan(source: CaseSource, choices: Choices) -> Plan:
    _check_choices(choices)
    stated = case = _with_dc_lines(load_case(source), choices)
    contingencies = choices.contingencies
    if contingencies is None:  # the paper's example cannot survive losing a line into its load
        contingencies = [1] if case.name == THREE_BUS else "all"
    listed, reading = list_contingencies(case, contingencies)
    reading = Reading({"case": case.source} if case.source else {}) + reading
    if choices.check:
        case = with_ties(replace(case, shift_ranges=case.shift_ranges[:0]))
        reading.notes += ["a check needs no costs, so --costs is not read"] * (
            choices.costs is not None
        )
    else:
        if choices.costs is not None:
            case, more = with_costs(case, choices.costs)
            reading += more
        case = _at_set_points(case)
    loads = np.reshape([(load.bus, load.mw) for load in removed_loads(case, listed)], (-1, 2))
    grid = DcGrid(replace(case, removable_loads=loads), choices.shed_price is not None)
    study, notes = define_study(grid, choices)
    costs = dispatch = None
    if choices.check:
        dispatch, balancing = own_dispatch(grid, study)
        study, notes = admitting(study, dispatch), notes + balancing
    else:
        costs = read_costs(grid, study.shed_price)
    outages, skipped = choose_outages(grid, listed, choices.islanding == "secure")
    notes = [*reading.warnings, *notes, *reading.notes, *case.remarks]
    method = "check" if choices.check else choices.method
    return Plan(
        stated,
        reading,
        grid,
        study,
        outages,
        skipped,
        notes,
        method,
        choices.polish,
        costs,
        dispatch,
    )


def _check_choices(choices: Choices) -> None:
    method = choices.method
    if method not in _METHODS:
        raise InputError(f"SCOPF has no method {method!r}.{suggestion(str(method), _METHODS)}")
    if not choices.polish and method != "admm":
        raise InputError("--no-polish goes with --method admm only.")
    if choices.islanding not in ("skip", "secure"):
        raise InputError(f"islanding must be 'skip' or 'secure', not {choices.islanding!r}.")


def _at_set_points(case: Case) -> Case:
    """With no room for the units whose output the file fixes."""
    if not case.set_points:
        return case
    tables = {"gen": case.gen.copy(), "dcline": case.dcline.copy()}
    for (table, row), power in case.set_points.items():
        columns = [c.PMIN, c.PMAX] if table == "gen" else [c.DC_PMIN, c.DC_PMAX]
        least, most = tables[table][row, columns]
        if not least - TOLERANCE_MW <= power <= most + TOLERANCE_MW:
            problem = f"is set to {power:g} MW, outside its limits of {least:g} and {most:g}"
            raise InputError(f"{case.name}: {case.label(table, row)} {problem}.")
        tables[table][row, columns] = power
    names = listing((case.label(*place) for place in case.set_points), 3)
    notes = (*case.notes, f"a set point is kept, before and after an outage, by {names}")
    return replace(case, gen=tables["gen"], dcline=tables["dcline"], notes=notes)


def _with_dc_lines(case: Case, choices: Choices) -> Case:
    if choices.dc_lines or case.dc_lines_on:
        case.require("dcline")
        none = ("the case has no DC line to switch on",) * (
            choices.dc_lines and not len(case.dcline)
        )
        return replace(case, dc_lines_on=True, notes=case.notes + none)
    if not len(case.dcline) and "dcline" not in case.faults:
        return case
    note = "DC lines (dcline) are left out, as in MATPOWER: --dc-lines switches them on"
    return replace(case, notes=(note, *case.notes))
