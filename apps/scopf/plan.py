"""From a case and the user's choices to what each party is given."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from coblock import Agree, InputError
from coblock.apps.grid import Case, CaseSource, load_case
from coblock.apps.grid import columns as c
from coblock.apps.grid.case import Load
from coblock.apps.grid.dc import DcGrid
from coblock.apps.grid.readers.loading import THREE_BUS
from coblock.apps.scopf.inputs.contingencies import (
    ContingencySource,
    choose_outages,
    list_contingencies,
    removed_loads,
)
from coblock.apps.scopf.inputs.cost_file import with_costs
from coblock.apps.scopf.inputs.periods import (
    ALIASES,
    Periods,
    chosen,
    from_profiles,
    labels_of,
    require_one_network,
)
from coblock.apps.scopf.inputs.reading import Reading
from coblock.apps.scopf.inputs.storage_file import read_storage
from coblock.apps.scopf.inputs.watched import with_watched
from coblock.apps.scopf.master import block as base
from coblock.apps.scopf.methods.check import admitting, balance_notes, own_dispatch
from coblock.apps.scopf.model.costs import Costs, read_costs
from coblock.apps.scopf.model.external_grids import with_ties
from coblock.apps.scopf.model.horizon import Horizon
from coblock.apps.scopf.model.links import Links, make_links
from coblock.apps.scopf.model.outage import Outage
from coblock.apps.scopf.model.study import COUPLING, TOLERANCE_MW, Rules, define_study, unwatched
from coblock.apps.scopf.subproblems.blocks import GROUP_PREFIX
from coblock.apps.tables import Source, read_table, source_name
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
    periods: Periods | None
    profiles: Source | None
    storage: Source | None
    monitor: Source | None
    interfaces: Source | None
    check: bool = False

    @property
    def by_period(self) -> bool:
        return any(own is not None for own in (self.periods, self.profiles, self.storage))


@dataclass(frozen=True)
class Plan:
    case: Case  # as the user gave it, in the first period
    reading: Reading
    horizon: Horizon
    outages: list[Outage]
    skipped: list[Payload]
    notes: list[str]
    unwatched: int
    method: str
    polish: bool
    costs: list[Costs]  # by period, to optimise within these...
    links: Links | None
    schedule: Floats | None  # ...or else this to check

    def parties(self, groups: int) -> dict[str, Payload]:
        """Outages are dealt out in turn, as neighbours in the list tend to be alike in work."""
        shared = {"study": self.horizon.data, "method": self.method}
        parties: dict[str, Payload] = {}
        if self.costs:
            costs = list(map(vars, self.costs))
            parties[base.NAME] = {**shared, "costs": costs if self.horizon.labels else costs[0]}
            if self.links:
                parties[base.NAME]["links"] = vars(self.links)
        groups = max(1, min(groups, len(self.outages)))
        for group in range(groups):
            name = f"{GROUP_PREFIX}{group + 1}"
            own = [outage.fields() for outage in self.outages[group::groups]]
            parties[name] = {**shared, "group": name, "outages": own}
        return parties

    def party_version(self) -> int:
        """The earliest that can say it all, so that an earlier coblock can still take part."""
        return max(self.horizon.version, 1 + any(outage.dark for outage in self.outages))

    def couplings(self) -> dict[str, Coupling]:
        return {COUPLING: Agree()} if self.method == "admm" else {}

    def method_options(self) -> Payload:
        horizon = self.horizon
        options = {"soft": horizon.studies[0].price is not None, "polish": self.polish}
        periods = {"periods": horizon.labels, "hours": horizon.hours.tolist()}
        told: Payload = {"skipped": self.skipped, "notes": self.notes}
        told |= {"unwatched": self.unwatched} if self.unwatched else {}
        return {**options, **told, **(periods if horizon.labels else {})}


def make_plan(source: CaseSource, choices: Choices) -> Plan:
    _check_choices(choices)
    stated = load_case(source)
    cases, reading = _read_periods(stated, choices)
    cases, more = with_watched(cases, choices.monitor, choices.interfaces)
    reading += more
    peak = _at_peak(cases)
    contingencies = choices.contingencies
    if contingencies is None:  # the paper's example cannot survive losing a line into its load
        contingencies = [1] if peak.name == THREE_BUS else "all"
    listed, more = list_contingencies(replace(peak, interfaces=()), contingencies)
    reading += more
    loads = removed_loads(peak, listed)

    def modelled(case: Case) -> Case:
        case = _removing(case, loads, peak if stated.loads is None else stated)
        if choices.check:
            return with_ties(replace(case, shift_ranges=case.shift_ranges[:0]))
        return _at_set_points(case)

    layout = DcGrid(modelled(peak), choices.shed_price is not None)
    grids = [layout.in_period(modelled(case)) for case in cases]
    studies, notes = [], list(reading.warnings)
    for grid in grids:
        with _in_period(grid.case, choices):
            study, own = define_study(grid, choices)
        studies.append(study)
        notes += own
    schedule = None
    if choices.check:
        given, balanced = np.swapaxes(list(map(own_dispatch, grids, studies)), 0, 1)
        studies, schedule = list(map(admitting, studies, balanced)), balanced.ravel()
        notes += balance_notes(layout, given, balanced)
    labels = labels_of(cases) if choices.by_period else None
    horizon = Horizon.of(studies, labels, np.array([case.hours for case in cases]))
    costs = [] if choices.check else [read_costs(grid, choices.shed_price) for grid in grids]
    links = None if choices.check else make_links(grids, horizon)
    load = np.mean([grid.load for grid in grids], axis=0)
    outages, skipped = choose_outages(layout, load, listed, choices.islanding == "secure")
    notes = list(dict.fromkeys([*notes, *reading.notes, *cases[0].remarks]))
    method = "check" if choices.check else choices.method
    return Plan(
        cases[0],
        reading,
        horizon,
        outages,
        skipped,
        notes,
        unwatched(layout).size,
        method,
        choices.polish,
        costs,
        links,
        schedule,
    )


def _read_periods(case: Case, choices: Choices) -> tuple[list[Case], Reading]:
    """The case of each period, with the user's costs and storage."""
    reading, cases = Reading({"case": case.source} if case.source else {}), [case]
    periods = "all" if choices.periods is None else choices.periods
    if choices.profiles is not None and case.period_count > 1:
        raise InputError(f"{case.name} has its own snapshots: use --periods, and no --profiles.")
    if choices.by_period:
        places = chosen(periods if choices.profiles is None else 1, case.period_count, case.name)
        cases = [case.read_period(n) if case.read_period else case for n in places]
    cases = [_with_dc_lines(own, choices) for own in cases]
    if choices.costs is not None and choices.check:
        reading.notes.append("a check needs no costs, so --costs is not read")
    elif choices.costs is not None:
        cases, more = with_costs(cases, choices.costs)
        reading += more
    if choices.profiles is not None:
        table = read_table(choices.profiles, aliases=ALIASES, every_row=True)
        cases = from_profiles(cases[0], table, chosen(periods, len(table), table.path))
        reading += Reading({"profiles": table.path}, accounts=[table.account()])
    if choices.storage is not None:
        units, account = read_storage(choices.storage, case)
        cases = [replace(own, storage=own.storage + units) for own in cases]
        reading += Reading({"storage": source_name(choices.storage)}, accounts=[account])
    if choices.check and any(own.storage or own.ramp_limits for own in cases):
        reading.notes.append(
            "storage keeps its stated output, and its level and the ramp limits are not checked"
        )
    require_one_network(cases)
    return cases, reading


def _at_peak(cases: list[Case]) -> Case:
    """With each bus's largest load, which says where load may be shed or removed."""
    bus = cases[0].bus.copy()
    bus[:, [c.PD, c.GS]] = np.max([case.bus[:, [c.PD, c.GS]] for case in cases], axis=0)
    return replace(cases[0], bus=bus)


def _removing(case: Case, loads: list[Load], named_in: Case) -> Case:
    """A load that an outage removes is the same share of its bus's in every period."""
    table = np.reshape([(load.bus, load.mw) for load in loads], (-1, 2)).astype(float)
    now, then = (own.bus[case.bus_rows(table[:, 0]), c.PD] for own in (case, named_in))
    varies = np.array([load.kind == "load" for load in loads], bool) & (then != 0)
    table[varies, 1] *= now[varies] / then[varies]
    return replace(case, removable_loads=table)


@contextmanager
def _in_period(case: Case, choices: Choices) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        about_case = choices.by_period and str(error).startswith(f"{case.name}: ")
        raise InputError(
            f"In period {case.period} of {error}" if about_case else str(error)
        ) from None


def _check_choices(choices: Choices) -> None:
    method = choices.method
    if method not in _METHODS:
        raise InputError(f"SCOPF has no method {method!r}.{suggestion(str(method), _METHODS)}")
    if not choices.polish and method != "admm":
        raise InputError("--no-polish goes with --method admm only.")
    if method == "admm" and choices.by_period and not choices.check:
        raise InputError("--method admm is for one period: use cuts, the default, for --periods.")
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
