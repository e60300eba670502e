"""The outcome of state estimation: voltages by bus, and a verdict on each meter."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from msgspec import convert
from scipy.special import chdtri

from coblock import Result
from coblock.apps.estimation.inputs.simulation import Simulated
from coblock.apps.estimation.model.meters import KINDS
from coblock.apps.grid import Case
from coblock.apps.grid import columns as col
from coblock.apps.grid.ac import AcGrid, positions
from coblock.apps.tables import Account, account_lines
from coblock.extend import Bools, Columns, Floats, Ints, Payload, counted, listing

_LISTED = 10
_RARELY = 0.01  # the chance that sound meters give a sum of squares above the limit
_UNITS = dict(zip(KINDS, ("°", " p.u.", " MW", " MVAr", " MW", " MVAr"), strict=True))


@dataclass(frozen=True)
class MeterResults:
    """Arrays over the meters in use, in the order and units of the input."""

    name: list[str]
    type: list[str]
    bus: Ints
    to: Ints  # 0 unless a flow
    branch: Ints
    value: Floats
    sigma: Floats
    area: Ints
    estimate: Floats
    score: Floats  # the normalised residual; NaN if the run ended early
    suspect: Bools
    rival: Bools  # could be at fault in a suspect's place
    critical: Bools  # no other meter checks it


@dataclass(kw_only=True, repr=False, eq=False)
class EstimateResult(Result):
    """What `estimate` returns. Bus arrays follow the case's bus table, with NaN for no estimate.

    Attributes:
        buses, areas: each bus's number and area.
        vm, va, vm_sigma, va_sigma: the voltages, per unit and in degrees, and their deviations.
        meters, suspects, threshold: the verdict on each meter, those named as bad, and the
            normalised residual that makes one so.
        objective: the sum of the squared residuals, in σ, of the meters that were not left out.
        degrees_of_freedom, chi_square_limit: what sound meters make that sum on average, and what
            they exceed once in a hundred times.
        sources, inputs: the case's file, and an `Account` of each table of measurements.
        unobservable, weak: the buses that the meters do not fix, or only weakly.
    """

    application_name = "State estimation"

    buses: Ints
    areas: Ints  # 0 for a bus that is not energised
    vm: Floats
    va: Floats  # degrees
    vm_sigma: Floats
    va_sigma: Floats
    meters: MeterResults
    threshold: float  # the score that makes a meter suspect
    unobservable: list[int]
    ignored: int  # meters on elements out of service
    weak: list[int] = field(default_factory=list)  # buses that the decoupled model leaves open
    reading: list[tuple[str, str]] = field(default_factory=list)  # how the table was understood
    bus_names: list[str] | None = None  # if the case's format has them
    degrees_of_freedom: int = 0
    sources: dict[str, str] = field(default_factory=dict)
    inputs: list[Account] = field(default_factory=list)
    # Of a simulation only:
    true_vm: Floats | None = None
    true_va: Floats | None = None
    planted: list[str] | None = None
    note: str = ""

    @property
    def chi_square_limit(self) -> float:
        """Sound meters give a larger `objective` once in a hundred times."""
        freedom = self.degrees_of_freedom
        return float(chdtri(freedom, _RARELY)) if freedom > 0 else 0.0

    @property
    def suspects(self) -> list[dict[str, Any]]:
        """The meters named as bad, worst first."""
        rows = np.flatnonzero(self.meters.suspect)
        columns = self._meter_columns()
        del columns["suspect"], columns["rival"], columns["critical"]
        return [
            {name: column[row] for name, column in columns.items()}
            for row in rows[np.argsort(-self.meters.score[rows], kind="stable")]
        ]

    def _meter_columns(self) -> dict[str, list[Any]]:
        columns = {
            name: column if isinstance(column, list) else column.tolist()
            for name, column in vars(self.meters).items()
        }
        flows = columns["branch"]
        for name in ("to", "branch"):
            columns[name] = [
                own if flow else None for own, flow in zip(columns[name], flows, strict=True)
            ]
        return columns

    def _named(self, chosen: Bools) -> list[str]:
        return [self.meters.name[row] for row in np.flatnonzero(chosen)]

    def json_fields(self) -> dict[str, Any]:
        names = ["buses", "areas", "vm", "va", "vm_sigma", "va_sigma"]
        names += ["unobservable", "weak", "suspects", "threshold", "ignored"]
        names += ["degrees_of_freedom", "chi_square_limit", "sources", "inputs"]
        names += ["bus_names"] * bool(self.bus_names)
        if self.planted is not None:
            names += ["true_vm", "true_va", "planted", "note"]
        return {name: getattr(self, name) for name in names} | {
            "notes": [f"{label.removeprefix('!')} {text}." for label, text in self.reading],
            "rivals": self._named(self.meters.rival),
            "critical": self._named(self.meters.critical),
        }

    def answer_sentence(self) -> str:
        if self.objective is None or np.isnan(self.vm).all():
            return ""
        buses = counted(np.isfinite(self.vm).sum(), "bus", "es")
        span = f"{np.nanmin(self.vm):.3f} to {np.nanmax(self.vm):.3f} p.u."
        count = int(self.meters.suspect.sum())
        meters = f"{counted(count, 'meter')} {'is' if count == 1 else 'are'}"
        suspects = meters if count else "no meter is"
        return f"Voltages at {buses} run from {span}, and {suspects} suspect."

    def is_good_news(self) -> bool:
        return not (self.meters.suspect.any() or self.weak)

    def summary_lines(self) -> list[tuple[str, str]]:
        files = [("Case file", name) for name in self.sources.values()]
        return files + self._estimate_lines() + account_lines(self.inputs)

    def _fit_line(self, squares: float) -> tuple[str, str]:
        label, text = "Sum of squares", f"{squares:.6g}, in σ²"
        if self.degrees_of_freedom <= 0:
            return label, f"{text}; no meter is redundant, so it says nothing of the fit"
        usual = f"sound meters give about {self.degrees_of_freedom:,}"
        usual += f", and over {self.chi_square_limit:.5g} once in a hundred times"
        if squares > self.chi_square_limit:
            return f"!{label}", f"{text}, is too large for these sigmas: {usual}"
        return label, f"{text}; {usual}"

    def _estimate_lines(self) -> list[tuple[str, str]]:
        count = np.unique(self.areas[self.areas != 0]).size
        size = f"{counted(self.buses.size, 'bus', 'es')} in {counted(count, 'area')}"
        if meters := len(self.meters.name):
            size += f", {counted(meters, 'meter')}"
        lines = [*self.reading, ("Grid", size)]
        if self.note:
            lines.append(("!Power flow", self.note))
        if self.ignored:
            lines.append(
                ("!Ignored", f"{counted(self.ignored, 'meter')} on elements out of service")
            )
        if self.objective is None or np.isnan(self.vm).all():
            return lines
        if (dead := self.buses[np.isnan(self.vm)]).size:
            lines.append(("!Not energised", f"buses {listing(dead, _LISTED)}"))
        low, high = np.nanargmin(self.vm), np.nanargmax(self.vm)
        ends = [f"{self.vm[row]:.4f} p.u. at bus {self.buses[row]}" for row in (low, high)]
        lines += [("Voltages", " to ".join(ends)), self._fit_line(self.objective)]
        if self.weak:
            weak = np.isin(self.buses, self.weak)
            vm, va = np.nanmax([self.vm_sigma[weak], self.va_sigma[weak]], axis=1, initial=0)
            where = f"bus{'es' * (len(self.weak) > 1)} {listing(self.weak, _LISTED)}"
            lines.append(("!Weakly fixed", f"{where}, with σ up to {vm:.2g} p.u. and {va:.2g}°"))
        if self.true_vm is not None and self.true_va is not None:
            vm, va = np.nanmax(np.abs([self.vm - self.true_vm, self.va - self.true_va]), axis=1)
            lines.append(("Largest error", f"{vm:.2g} p.u., {va:.2g}° from the power flow"))
        return lines + self._meter_lines()

    def _meter_lines(self) -> list[tuple[str, str]]:
        suspects, lines = self.suspects, []
        if self.planted:
            found = len({suspect["name"] for suspect in suspects}.intersection(self.planted))
            lines.append(("Planted errors", f"{found} of {len(self.planted)} named"))
        for suspect in suspects[:_LISTED]:
            text = "{name} reads {value:.5g}{0}, estimated {estimate:.5g}{0}, score {score:.3g} σ"
            lines.append(("!Suspect", text.format(_UNITS[suspect["type"]], **suspect)))
        if len(suspects) > _LISTED:
            lines.append(("!Suspect", f"{len(suspects) - _LISTED} more: see --json or --out"))
        if rivals := self._named(self.meters.rival):
            lines.append(("!Or instead", listing(rivals, _LISTED)))
        if critical := self._named(self.meters.critical):
            lines.append(("Unchecked", f"no other meter confirms {listing(critical)}"))
        return lines

    def output_tables(self) -> dict[str, Columns]:
        voltages: dict[str, Any] = {"bus": self.buses, "area": self.areas}
        if self.bus_names:
            voltages["name"] = self.bus_names
        for name in ("vm", "va", "vm_sigma", "va_sigma", "true_vm", "true_va"):
            if getattr(self, name) is not None:
                voltages[name] = getattr(self, name)
        voltages["observable"] = ~np.isin(self.buses, self.unobservable)
        # Not "measurements", which --out could overwrite as the user's own.
        return {"voltages": voltages, "meter_results": self._meter_columns()}


def assemble(
    run: Result,
    grid: AcGrid,
    areas: Ints,
    solutions: dict[int, Payload],
    simulated: Simulated | None,
) -> EstimateResult:
    buses = grid.case.bus[:, col.BUS_I].astype(np.int64)
    solutions = {area: solution for area, solution in solutions.items() if solution}
    by_bus: dict[str, Any] = {"buses": buses, "areas": np.zeros_like(buses)}
    by_bus["areas"][grid.rows] = areas
    for name in ("vm", "va", "vm_sigma", "va_sigma"):
        by_bus[name] = np.full(buses.size, np.nan)
        for solution in solutions.values():
            by_bus[name][positions(buses, solution["buses"])] = solution.get(name, np.nan)
    if simulated:
        true = np.full((2, buses.size), np.nan)
        true[:, grid.rows] = np.degrees(simulated.state[::2]), simulated.state[1::2]
        planted = simulated.meters.only(simulated.planted).names
        by_bus |= {"true_va": true[0], "true_vm": true[1], "planted": planted}
    result = EstimateResult(
        **vars(run),
        **by_bus,
        meters=_meters(solutions),
        threshold=run.details.get("threshold", np.nan),
        unobservable=np.asarray(run.details.get("unobservable", [])).tolist(),
        ignored=sum(solution["ignored"] for solution in solutions.values()),
        weak=np.asarray(run.details.get("weak", [])).tolist(),
        reading=list(dict.fromkeys((a, b) for s in solutions.values() for a, b in s["reading"])),
        degrees_of_freedom=run.details.get("degrees_of_freedom", 0),
        sources={"case": grid.case.source} if grid.case.source else {},
        inputs=[convert(own, Account) for s in solutions.values() for own in s.get("inputs", ())],
        note=simulated.note if simulated else "",
    )
    return _in_the_files_words(result, grid.case) if "bus" in grid.case.elements else result


def _in_the_files_words(result: EstimateResult, case: Case) -> EstimateResult:
    """With the buses' names, which take the place of numbers that the file does not have."""
    result.bus_names = [bus.name or ("" if bus.id else bus.label) for bus in case.elements["bus"]]
    result.reading += [("!Note", note) for note in case.notes + case.remarks]
    if case.bus_ids(result.buses) == result.buses.tolist():
        return result

    def ids(numbers: Any) -> Any:
        return np.array(case.bus_ids(np.asarray(numbers)), object)

    meters = result.meters
    far = np.where(meters.branch > 0, ids(np.where(meters.branch > 0, meters.to, meters.bus)), 0)
    result.meters, result.buses = replace(meters, bus=ids(meters.bus), to=far), ids(result.buses)
    result.unobservable, result.weak = ids(result.unobservable).tolist(), ids(result.weak).tolist()
    if result.unobservable:
        result.message += (
            f" Counted from 1, those buses are {listing(result.unobservable, _LISTED)}."
        )
    return result


def _meters(solutions: dict[int, Payload]) -> MeterResults:
    parts: list[Payload] = []
    for area, solution in solutions.items():
        count = len(solution["names"])
        unreviewed = dict.fromkeys(("rival", "critical"), np.zeros(count, bool))
        own = {
            "name": np.array(solution["names"], object),
            "type": np.array(KINDS)[solution["kind"]],
            "area": np.full(count, area),
            "suspect": solution["aside"] | (np.arange(count) == solution.get("worst", -1)),
        }
        parts.append({"score": np.full(count, np.nan), **unreviewed, **solution, **own})

    def joined(name: str) -> Any:
        return np.concatenate([part[name] for part in parts] or [np.empty(0, np.int64)])

    order = joined("order")
    # One table for all numbers its rows once; a table for each area repeats the numbers.
    rows = np.argsort(order) if np.unique(order).size == order.size else np.arange(order.size)
    columns = {each.name: joined(each.name)[rows] for each in fields(MeterResults)}
    return MeterResults(**columns | {name: columns[name].tolist() for name in ("name", "type")})
