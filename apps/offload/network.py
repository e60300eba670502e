"""Who can offload to whom, which is public, and how each party gets at its private numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import TypeAlias

import numpy as np

from coblock import InputError
from coblock.extend import Floats, Ints

# A party's numbers by name, each with a value for every time slot. Called in the party's agent.
Numbers: TypeAlias = Callable[[], dict[str, Floats]]

MAX_LINKS = 10_000_000
_PAPER_CAPACITY = 10.0


@dataclass(frozen=True)
class Network:
    stations: dict[str, Numbers]
    points: dict[str, Numbers]
    link_station: Ints
    link_point: Ints
    slots: list[str]  # one empty name when the data has no slots
    point_costs: Floats | None = None  # known only for a generated scenario


def full_coverage(stations: int, points: int) -> tuple[Ints, Ints]:
    if stations * points > MAX_LINKS:
        raise InputError(f"{stations} stations and {points} points make over {MAX_LINKS:,} links.")
    return np.divmod(np.arange(stations * points), points)


def generate(stations: int, points: int, seed: int) -> Network:
    """The paper's scenario: utility log(1 + T), capacity 10, and a cost of |N(0, 1)| a unit."""
    for name, value, least in (("stations", stations, 1), ("points", points, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
    links = full_coverage(stations, points)
    costs = np.abs(np.random.default_rng(seed).standard_normal(points))
    return Network(
        {str(b + 1): partial(_one_slot, weight=1.0, demand=np.inf) for b in range(stations)},
        {
            str(a + 1): partial(_one_slot, capacity=_PAPER_CAPACITY, cost=cost, quadratic_cost=0.0)
            for a, cost in enumerate(costs.tolist())
        },
        *links,
        slots=[""],
        point_costs=costs,
    )


def _one_slot(**numbers: float) -> dict[str, Floats]:
    return {name: np.array([value]) for name, value in numbers.items()}
