"""State estimation from a case and its measurements: who gets what, and the run."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TypeAlias, Unpack, cast

import numpy as np
from msgspec import convert, to_builtins

from coblock import InputError, solve
from coblock.apps.estimation import party
from coblock.apps.estimation.inputs.partition import assign_areas
from coblock.apps.estimation.inputs.simulation import Simulated, Simulation, simulate
from coblock.apps.estimation.model.meters import Meters, in_service
from coblock.apps.estimation.model.subnetwork import area_subnetwork
from coblock.apps.estimation.results.result import EstimateResult, assemble
from coblock.apps.estimation.solving.gauss_newton import GaussNewton
from coblock.apps.grid import CaseSource, load_case
from coblock.apps.grid.ac import AcGrid, energised, positions
from coblock.apps.tables import Account, Source, is_frame, log_accounts
from coblock.extend import Ints, Options, Oracle, Payload, export

Measurements: TypeAlias = Source | Mapping[int, Source] | Simulation
_Read: TypeAlias = tuple[
    Meters, list[tuple[str, str]], Account | None
]  # with lines for the summary

log = logging.getLogger("coblock")


def estimate(
    case: CaseSource,
    measurements: Measurements,
    *,
    areas: int | None = None,
    robust: bool = False,
    **options: Unpack[Options],
) -> EstimateResult:
    """Estimate the bus voltages, with each area's measurements kept in its own agent.

    Args:
        case: a file, a PGLib name, a PYPOWER dict, or a pandapower or PyPSA network.
        measurements: a table or a DataFrame; a folder, or a dict by area, with one for each area;
            or a `Simulation`.
        areas: divides the grid anew, into so many. By default the case's own, if it has several.
        robust: names the bad meters, and leaves them out.
        **options: those of `coblock.solve`, such as `agents`, `tol` and `checkpoint`.
    """
    shares, simulated = _prepare(case, measurements, areas, options)
    blocks = {_name(area): partial(shares.only(area).block, area) for area in shares.numbers}
    run = solve(blocks, {}, method=GaussNewton(robust), **options)
    solutions = {area: run.solutions.get(_name(area), {}) for area in shares.numbers}
    worst = run.details.get("worst", {})
    for area, solution in solutions.items():
        if solution and worst.get("area") == _name(area):
            solution["worst"] = worst["place"]
    return assemble(run, shares.grid, shares.areas, solutions, simulated)


def export_estimate(
    folder: str | os.PathLike[str],
    case: CaseSource,
    measurements: Measurements,
    *,
    areas: int | None = None,
    robust: bool = False,
    **options: Unpack[Options],
) -> Path:
    """Write a run file, and for each area a file with its own lines, tie lines and meters.

    Args:
        folder: where the files go.
        case: as for `estimate`, and so are `measurements` and every keyword.

    Returns:
        The run file.
    """
    shares, _ = _prepare(case, measurements, areas, options)
    parties = {_name(area): shares.share(area) for area in shares.numbers}
    log_accounts(convert(own, Account) for data in parties.values() for own in data.pop("inputs"))
    return export(
        folder, "estimation", parties, {}, method=GaussNewton(robust).name, version=2, **options
    )


@dataclass
class _Shares:
    """Files are opened only by `share`, which runs in the area's agent."""

    grid: AcGrid
    areas: Ints
    source: Source | Meters | None  # common to all, or else...
    by_area: dict[int, Source] = field(default_factory=dict)

    @property
    def numbers(self) -> list[int]:
        return [int(area) for area in np.unique(self.areas)]

    def only(self, area: int) -> "_Shares":
        """Without the other areas' tables."""
        return replace(self, by_area={area: self.by_area[area]}) if self.by_area else self

    def block(self, area: int) -> Oracle:
        return party.blocks(self.share(area))

    def share(self, area: int) -> Payload:
        if self.source is None:
            (meters, lines, account), reports = self._read(self.by_area[area], area), True
        else:
            (meters, lines, account), reports = self._common, area == self.areas[0]
        network = self.grid.network
        at = positions(network.numbers, meters.bus)
        live = in_service(meters, network)
        return {
            "territory": area_subnetwork(self.grid, self.areas, area).to_payload(),
            "meters": vars(meters.only(live & (self.areas[at] == area))),
            "ignored": int((~live).sum()) if reports else 0,
            "reading": [list(line) for line in lines if reports],
            "inputs": [to_builtins(account)] if account and reports else [],
        }

    @cached_property
    def _common(self) -> _Read:
        assert self.source is not None
        if isinstance(self.source, Meters):
            return self.source, [], None
        return self._read(self.source, None)

    def _read(self, path: Source, area: int | None) -> _Read:
        from coblock.apps.estimation.inputs.measurement_files import read_meters

        return read_meters(path, self.grid, self.areas, area)


def _prepare(
    case: CaseSource, measurements: Measurements, count: int | None, options: Options
) -> tuple[_Shares, Simulated | None]:
    if not isinstance(measurements, str | os.PathLike | Simulation | Mapping) and not is_frame(
        measurements
    ):
        kind = type(measurements).__name__
        raise InputError(f"measurements must be a path, a DataFrame or a Simulation, not {kind}.")
    if options.get("rho") is not None:
        log.warning("State estimation has no penalty to set, so rho has no effect.")
    grid = energised(replace(load_case(case), read_period=None))  # the agents need no series
    areas = assign_areas(grid, count)
    if isinstance(measurements, Simulation):
        simulated = simulate(grid, measurements)
        return _Shares(grid, areas, simulated.meters), simulated
    from coblock.apps.estimation.inputs.measurement_files import area_files, area_frames

    numbers = np.unique(areas).tolist()
    if isinstance(measurements, str | os.PathLike) and os.path.isdir(measurements):
        return _Shares(grid, areas, None, area_files(Path(measurements), numbers)), None
    if isinstance(measurements, Mapping) and not (measurements and is_frame(measurements)):
        return _Shares(grid, areas, None, area_frames(measurements, numbers)), None
    return _Shares(grid, areas, cast(Source, measurements)), None


def _name(area: int) -> str:
    return f"area-{area}"
