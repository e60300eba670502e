"""Whole cvxpy problems, in the styles and raw units of other projects. All data are invented.

Each is `make(rng, size, raw) -> (problem, coupling)`. With `raw` false it is the same problem in
units where a central solver is reliable, and has the same optimum.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import coblock  # noqa: F401 (it registers its method with cvxpy)
from benchmarks.whole_models import allocation, energy, fitting
from benchmarks.whole_models.signature import Coupled, Random

Model = Callable[[Random, int, bool], Coupled]

# The full size of each, and a small one.
SIZES: dict[Model, tuple[int, int]] = {
    energy.depot_with_a_demand_charge: (50, 4),
    energy.three_phase_garage: (45, 6),
    energy.plants_in_kilowatts: (8, 3),
    energy.inverters_in_volt_amperes: (10, 3),
    energy.capacity_planning: (480, 24),
    energy.lossy_ring: (8, 3),
    allocation.links_in_bits_a_second: (200, 8),
    allocation.edge_servers_in_hertz: (30, 4),
    allocation.max_min_cluster: (120, 6),
    allocation.proportional_cluster: (1000, 10),
    allocation.bundles: (30, 3),
    allocation.transport_with_thin_tails: (50, 8),
    allocation.uplink_power: (10, 3),
    fitting.trend_in_raw_years: (5, 3),
    fitting.hinge_by_site: (8, 2),
}
MODELS = {make.__name__: make for make in SIZES}


def build(name: str, seed: int, small: bool, raw: bool = True) -> Coupled:
    return MODELS[name](np.random.default_rng(seed), SIZES[MODELS[name]][small], raw)


def solve(problem: cp.Problem, **options: Any) -> float:
    return float(problem.solve(gp=not problem.is_dcp(), **options))
