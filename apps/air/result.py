"""The outcome of air-quality fusion: each station's model, predictions and held-out errors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec import convert
from numpy.typing import NDArray

from coblock import Result, Status
from coblock.apps.air.model.filling import GAP_MODELS
from coblock.apps.tables import Account, account_lines
from coblock.apps.tables.account import alike_warnings
from coblock.apps.tables.names import unit_key
from coblock.apps.tables.parties import layout_lines
from coblock.extend import Columns, Floats, Ints, Payload, counted, listing

MODELS = ("network", "alone", "pooled")
_MOST_SHOWN = 20


@dataclass(frozen=True, repr=False, eq=False)
class StationFit:
    """One station's part of an `AirResult`. The arrays run over its rows, in order of time.

    Attributes:
        name: The station's.
        coefficients: Of its regression, in the table's own units.
        errors: The held-out RMSE of each of `MODELS`; NaN if there is none.
        time: None if the table has no dates.
        lines: In the station's file; 0 for a row that it leaves out.
        measured: NaN for gaps.
        filled: The measurements, with estimates for the gaps.
        sigma: The standard deviation of each estimate; NaN for the measurements.
        gap_errors: The RMSE of each of `GAP_MODELS` on the trial gaps, or NaN.
        trial_rows: The readings that were hidden in those.
        predicted: From the covariates alone, by the final regression on all measurements.
        held_out: Predicted without the held-out rows, for those rows; NaN for the others.
        filled_covariates: How many values of its covariates were gaps.
        ignored: The columns that are no covariates.
        place: Latitude and longitude, if its table gives them.
        read_as: The layout that its table was taken to have.
        unit: Of the target, if its table gives one.
    """

    name: str
    coefficients: dict[str, float]
    errors: dict[str, float]
    time: NDArray[np.datetime64] | None
    lines: Ints
    measured: Floats
    filled: Floats
    sigma: Floats
    gap_errors: dict[str, float]
    trial_rows: int
    predicted: Floats
    held_out: Floats
    filled_covariates: int
    ignored: list[str]
    place: list[float] | None
    read_as: str
    unit: str = ""

    @property
    def gaps(self) -> Ints:
        """For each run of gaps, its first row and the one after its last."""
        edges = np.diff(np.isnan(self.measured), prepend=False, append=False)
        return np.flatnonzero(edges).reshape(-1, 2)

    def when(self, row: int) -> str:
        """The time of that `row`, or else its line."""
        if self.time is None:
            return f"line {self.lines[row]}"
        return str(self.time[row]).replace("T", " ").removesuffix(":00")

    def __repr__(self) -> str:
        rows = counted(self.lines.size, "row")
        return f"<StationFit {self.name!r}, {rows}, {_errors(self.errors)}>"

    def _facts(self) -> dict[str, Any]:
        gaps = np.isnan(self.measured)
        return {
            "station": self.name,
            "rows": gaps.size,
            "gaps_filled": int(gaps.sum()),
            "absent_rows": int((self.lines == 0).sum()),
            "covariate_gaps": self.filled_covariates,
            "held_out_rows": int((~gaps & ~np.isnan(self.held_out)).sum()),
            "trial_rows": self.trial_rows,
            "longest_gap": int(np.diff(self.gaps).max(initial=0)),
        }


@dataclass(kw_only=True, repr=False, eq=False)
class AirResult(Result):
    """What `air` returns. `objective` is the final fit's squared error plus its penalties.

    Attributes:
        target: As it was asked for.
        stations: A `StationFit` for each; none if the run failed.
        penalty: As given, or as validation chose it.
        weights: Stations × stations: how tightly each pair is tied.
        inputs: An `Account` of each table's columns and rows.
        notes: What was guessed, and any warnings.
    """

    application_name = "Air quality"

    target: str
    stations: list[StationFit]
    penalty: float | None
    weights: Floats
    notes: list[str]
    inputs: list[Account] = field(default_factory=list)

    @property
    def unit(self) -> str:
        """Of the target, if the tables that give one agree."""
        units = _units(self.stations)
        return units[0] if len(units) == 1 else ""

    @property
    def errors(self) -> dict[str, float]:
        """The mean held-out RMSE of each model, over the stations that have all three."""
        table = np.array([[s.errors[model] for model in MODELS] for s in self.stations])
        whole = [row for row in table if not np.isnan(row).any()]
        means = np.mean(whole, axis=0).tolist() if whole else [np.nan] * len(MODELS)
        return dict(zip(MODELS, means, strict=True))

    @property
    def gap_errors(self) -> dict[str, float]:
        """The RMSE on trial gaps, each station counting by the number of its real ones."""
        errors = np.array([[s.gap_errors[model] for model in GAP_MODELS] for s in self.stations])
        gaps = [[np.isnan(station.measured).sum()] for station in self.stations]
        weights = (~np.isnan(errors) * gaps).reshape(-1, len(GAP_MODELS))
        squares = np.nansum(weights * errors.reshape(weights.shape) ** 2, axis=0)
        means = squares / np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        return dict(zip(GAP_MODELS, np.sqrt(means).tolist(), strict=True))

    def json_fields(self) -> dict[str, Any]:
        stations = [
            station._facts()
            | {
                "gap_rmse": _or_null(station.gap_errors),
                "rmse": _or_null(station.errors),
                "coefficients": station.coefficients,
                "ignored": station.ignored,
                "read_as": station.read_as,
            }
            for station in self.stations
        ]
        whole = {"target": self.target, "penalty": self.penalty, "rmse": _or_null(self.errors)}
        return whole | {
            "gap_rmse": _or_null(self.gap_errors),
            "stations": stations,
            "notes": self.notes,
            "inputs": self.inputs,
            "unit": self.unit,
        }

    def answer_sentence(self) -> str:
        if not self.stations:
            return ""
        where = f"of {self.target} at {counted(len(self.stations), 'station')}"
        if not (gaps := sum(np.isnan(station.measured).sum() for station in self.stations)):
            return f"No reading {where} is missing."
        error = self.gap_errors["filled"]
        rmse = f"{error:.3g} {self.unit}".strip()
        tested = ", untested" if np.isnan(error) else f", with an RMSE of {rmse} on trial gaps"
        return f"Filled {counted(gaps, 'missing reading')} {where}{tested}."

    def summary_lines(self) -> list[tuple[str, str]]:
        if not self.stations:
            return []
        rows = sum(station.lines.size for station in self.stations)
        gaps = sum(station._facts()["gaps_filled"] for station in self.stations)
        added = sum(station._facts()["absent_rows"] for station in self.stations)
        absent = f", {added:,} of them in rows that are absent" * bool(added)
        ties = "by distance" if self.details["by_distance"] else "all stations tied alike"
        lines = [
            *layout_lines({station.name: station.read_as for station in self.stations}),
            *account_lines(self.inputs),
            ("Stations", f"{len(self.stations)}, with {rows:,} row{'s' * (rows != 1)}"),
            ("Gaps filled", f"{gaps:,} in {self.target}{absent}"),
            (
                "Unit",
                listing(_units(self.stations)) or "none is given; errors are in the readings' own",
            ),
            *self._where_lines(),
            *self._gap_lines(),
            ("Regression", f"held-out RMSE{self._in_unit()}: {_errors(self.errors)}"),
        ]
        if len(self.stations) > 1:
            lines.append(("Penalty", f"{self.penalty:g}, {ties}"))
        told = {text for own in self.inputs for text in own.notes + own.warnings}
        return lines + [("!Warning", note) for note in self.notes if note not in told]

    def _in_unit(self) -> str:
        return f" in {self.unit}" * bool(self.unit)

    def _where_lines(self) -> list[tuple[str, str]]:
        lines = []
        if dated := [station for station in self.stations if station.time is not None]:
            first, last = min(s.when(0) for s in dated), max(s.when(-1) for s in dated)
            lines.append(("Period", f"{first} to {last}"))
        runs = [(end - start, s, start) for s in self.stations for start, end in s.gaps.tolist()]
        if runs:
            longest = [
                f"{counted(length, 'row')} at {station.name} from {station.when(start)}"
                for length, station, start in sorted(runs, key=lambda run: -run[0])[:3]
            ]
            lines.append(
                ("Longest gaps", f"{'; '.join(longest)} ({counted(len(runs), 'gap')} in all)")
            )
        return lines

    def _gap_lines(self) -> list[tuple[str, str]]:
        tried, lines = [station for station in self.stations if station.trial_rows], []
        if tried:
            hidden, errors = sum(station.trial_rows for station in tried), self.gap_errors
            lines = [
                ("Error of the fills", f"RMSE{self._in_unit()}: {_gap_errors(errors)}"),
                ("Measured on", f"{hidden:,} readings, hidden in gaps like the real ones"),
            ]
        if 1 < len(tried) <= _MOST_SHOWN:
            lines += [(f"  {station.name}", _gap_errors(station.gap_errors)) for station in tried]
        gapped = [s for s in self.stations if not s.trial_rows and np.isnan(s.measured).any()]
        alone = [s.name for s in tried if np.isnan(s.gap_errors["same_hour"])]
        if totals := self.details["totals"]:
            kind = f"{'masked ' * self.details['masked']}total{'s' * (totals > 1)}"
            lines.append(("Shared", f"{totals} {kind} of the readings for each time"))
        if alone and len(self.stations) > 1:
            why = "too few other stations have readings at those times"
            if len(self.stations) == 2:
                why = "a total of two stations would show each the other's readings"
            lines.append(("!Filled alone", f"{listing(alone)}: {why}"))
        if gapped:
            names = listing(station.name for station in gapped)
            lines.append(("!Untested fills", f"{names}: no dates, or too few readings to hide"))
        return lines

    def output_tables(self) -> dict[str, Columns]:
        if not self.stations:
            return {}
        stations, facts = self.stations, [station._facts() for station in self.stations]
        times = [
            np.full(s.lines.size, "NaT", "datetime64[s]") if s.time is None else s.time
            for s in stations
        ]
        runs = [(s, start, end) for s in stations for start, end in s.gaps.tolist()]
        series = ("measured", "predicted", "filled", "held_out", "sigma")
        return {
            "stations": {
                **{name: [own[name] for own in facts] for name in facts[0]},
                **{f"rmse_{model}": [s.errors[model] for s in stations] for model in MODELS},
                **{f"gap_rmse_{m}": [s.gap_errors[m] for s in stations] for m in GAP_MODELS},
            },
            "gaps": {
                "station": [station.name for station, _, _ in runs],
                "first": [station.when(start) for station, start, _ in runs],
                "last": [station.when(end - 1) for station, _, end in runs],
                "rows": [end - start for _, start, end in runs],
            },
            "coefficients": {
                "station": [s.name for s in stations for _ in s.coefficients],
                "covariate": [name for s in stations for name in s.coefficients],
                "coefficient": [value for s in stations for value in s.coefficients.values()],
            },
            "predictions": {
                "station": [s.name for s in stations for _ in range(s.lines.size)],
                "line": [line or None for s in stations for line in s.lines.tolist()],
                "time": np.concatenate(times),
                **{name: np.concatenate([getattr(s, name) for s in stations]) for name in series},
            },
        }


def combine(run: Result, target: str, ignore: Sequence[str], others: list[Account]) -> AirResult:
    """`others` are the accounts of the tables that the coordinator has read itself."""
    own = [run.solutions.get(block, {}) for block in run.details.get("blocks", [])]
    stations = []
    if own and all(own):
        models = run.details["coefficients"].items()
        stations = [
            _fit(name, model, part) for (name, model), part in zip(models, own, strict=True)
        ]
    elif run.status == Status.OPTIMAL:
        run.status = Status.AGENT_FAILED
        run.message = "A station was lost before it handed in its predictions. Run it again."
    ignored = {name for station in stations for name in station.ignored}
    notes = list(dict.fromkeys(note for part in own for note in part.get("notes", [])))
    notes += [
        f"No station has a column {name!r} to ignore."
        for name in ignore
        if stations and name not in ignored
    ]
    named = [part.get("station", "") for part in own]
    notes += [w for account in others for w in account.warnings] + _doubts(stations, named, notes)
    unplaced = [station.name for station in stations if not station.place]
    if 0 < len(unplaced) < len(stations) and not run.details["by_distance"]:
        notes.append(f"There are no coordinates for {listing(unplaced)}, so none are used.")
    return AirResult(
        **vars(run),
        target=target,
        stations=stations,
        penalty=run.details.get("penalty"),
        weights=run.details.get("weights", np.zeros((0, 0))),
        notes=notes,
        inputs=convert([part["account"] for part in own if "account" in part], list[Account])
        + others,
    )


def _doubts(stations: list[StationFit], names: list[str], told: list[str]) -> list[str]:
    """What shows only once the tables are put side by side."""
    found = []
    if not any("differ only in case" in note for note in told):
        found += alike_warnings(names, "Among the stations")
    if twice := [repr(name) for name, count in Counter(names).items() if name and count > 1]:
        found.append(f"Several tables have a station {listing(twice)}. Each counts as a station.")
    if len(units := _units(stations)) > 1:
        found.append(f"The stations measure in {listing(units)}, and nothing is converted.")
    return found


def _units(stations: list[StationFit]) -> list[str]:
    return list({unit_key(own.unit): own.unit for own in stations if own.unit}.values())


def _fit(name: str, coefficients: dict[str, float], solution: Payload) -> StationFit:
    fields = {key: value for key, value in solution.items() if key in StationFit.__annotations__}
    if fields["time"] is not None:
        fields["time"] = fields["time"].astype("datetime64[s]")
    return StationFit(name, coefficients, **fields)


def _errors(errors: dict[str, float]) -> str:
    known = [f"{model} {error:.4g}" for model, error in errors.items() if not np.isnan(error)]
    return ", ".join(known) or "nothing held out"


def _gap_errors(errors: dict[str, float]) -> str:
    names = {"interpolation": "by interpolation", "same_hour": "from the other stations alone"}
    known = [f"{errors[m]:.3g} {name}" for m, name in names.items() if not np.isnan(errors[m])]
    return f"{errors['filled']:.3g}, against {' and '.join(known)}"


def _or_null(errors: dict[str, float]) -> dict[str, float | None]:
    return {model: None if np.isnan(error) else error for model, error in errors.items()}
