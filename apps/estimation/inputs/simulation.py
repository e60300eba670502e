"""Seeded measurements of an AC power flow."""

from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from coblock import InputError
from coblock.apps.estimation.model import meters as m
from coblock.apps.grid.ac import AcGrid
from coblock.apps.grid.ac_flow import operating_point
from coblock.extend import Bools, Floats

_SIGMAS = np.array([0.001, 0.004, 0.01, 0.01, 0.008, 0.008])  # by kind, in radians and per unit
_BUSES_A_PHASOR, _LEAST_PHASORS = 10, 4
_GROSS = (20, 40)  # in σ


@dataclass(frozen=True)
class Simulation:
    """Stands in for a file of measurements.

    Args:
        seed: of the random errors.
        noise: scales those errors; 0 gives exact readings.
        bad: how many meters get a gross error too.
    """

    seed: int = 1
    noise: float = 1.0
    bad: int = 0

    def __post_init__(self) -> None:
        for name, value in (("seed", self.seed), ("bad", self.bad)):
            if not isinstance(value, Integral) or value < 0:
                raise InputError(f"{name} must be a whole number from 0, not {value!r}.")
        if not isinstance(self.noise, Real) or not 0 <= self.noise <= 1e6:
            raise InputError(f"noise must be a number from 0 to 1e6, not {self.noise!r}.")


@dataclass(frozen=True)
class Simulated:
    meters: m.Meters
    state: Floats
    planted: Bools
    note: str  # how the power flow departs from the case's set-points


def simulate(grid: AcGrid, simulation: Simulation) -> Simulated:
    state, note = operating_point(grid)
    meters = _placed(grid)
    if simulation.bad > len(meters):
        raise InputError(f"bad is {simulation.bad}, and there are only {len(meters)} meters.")
    random = np.random.default_rng(simulation.seed)
    errors = simulation.noise * random.standard_normal(len(meters))
    bad = random.choice(len(meters), simulation.bad, replace=False)
    errors[bad] += random.choice([-1, 1], bad.size) * random.uniform(*_GROSS, bad.size)
    exact = m.MeterModel(grid.network, meters)(state)[0] * m.units(meters.kind, grid.case.base_mva)
    meters = replace(meters, value=exact + errors * meters.sigma)
    return Simulated(meters, state, np.isin(meters.order, bad), note)


def _placed(grid: AcGrid) -> m.Meters:
    """Magnitude and injections at each bus, flows at each branch's from end, and a few phasors."""
    network, phasors = grid.network, []
    for reference in np.unique(grid.references):
        island = network.numbers[grid.references == reference]
        count = max(island.size // _BUSES_A_PHASOR, _LEAST_PHASORS)
        phasors += list(island[np.unique(np.linspace(0, island.size - 1, count).astype(int))])
    rows = [(m.VA, bus, 0, 0) for bus in phasors]
    rows += [(kind, bus, 0, 0) for bus in network.numbers for kind in (m.VM, m.P, m.Q)]
    rows += [
        (kind, near, far, branch)
        for (near, far), branch in zip(network.numbers[network.ends], network.branches, strict=True)
        for kind in (m.P_FLOW, m.Q_FLOW)
    ]
    kind, bus, to, branch = np.array(rows, np.int64).T
    sigma = _SIGMAS[kind] * m.units(kind, grid.case.base_mva)
    names = m.default_names(grid.case, kind, bus, to, branch)
    return m.Meters(names, np.arange(kind.size), kind, bus, to, branch, 0 * sigma, sigma)
