"""Who can offload to whom, which is public, and how each party gets at its private numbers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from coblock import InputError
from coblock.extend import Floats, Ints

if TYPE_CHECKING:
    from coblock.apps.tables import Account

# A party's numbers by name, each with a row for every time slot. Called in the party's agent.
Numbers: TypeAlias = Callable[[], dict[str, Floats]]
# From a cvxpy expression to a concave one for a utility, or a convex one for a cost.
Function: TypeAlias = Callable[[Any], Any]

# By role, each number and its default. Party files hold these names. Those that start with
# "link_" have a column for each of the party's links. A station's first two and a point's first
# three are always there.
NUMBERS: dict[str, dict[str, float]] = {
    "station": {
        "weight": 1.0,
        "demand": np.inf,
        "scale": 1.0,
        "family": 0.0,
        "exponent": 0.0,
        "link_up": 1.0,
    },
    "point": {
        "capacity": np.inf,
        "cost": 0.0,
        "quadratic_cost": 0.0,
        "link_capacity": np.inf,
        "link_rate": 1.0,
        "link_cost": 0.0,
    },
}
MAX_LINKS = 10_000_000
PAPER_CAPACITY = 10.0


@dataclass(frozen=True)
class Network:
    """Links are in order of station, and then of point."""

    stations: dict[str, Numbers]
    points: dict[str, Numbers]
    link_station: Ints
    link_point: Ints
    slots: list[str]  # one empty name when the data has no slots
    point_costs: Floats | None = None  # known only for a generated scenario
    inputs: "list[Account]" = field(default_factory=list)
    traffic_unit: str = ""
    money_unit: str = ""


@dataclass(frozen=True)
class Party:
    """With a `function`, that is its utility or its cost: of each link's amount if `by_link`."""

    role: str
    label: str
    links: Ints
    numbers: Numbers
    function: Function | None = None
    by_link: bool = False

    @property
    def name(self) -> str:
        return f"{self.role}-{self.label}"


def links_by_party(ends: Ints, parties: int) -> list[Ints]:
    cuts = np.cumsum(np.bincount(ends, minlength=parties))[:-1]
    return np.split(np.argsort(ends, kind="stable"), cuts)


def full_coverage(stations: int, points: int) -> tuple[Ints, Ints]:
    if stations * points > MAX_LINKS:
        raise InputError(f"{stations} stations and {points} points make over {MAX_LINKS:,} links.")
    return np.divmod(np.arange(stations * points), points)


def generate(stations: int, points: int, seed: int) -> Network:
    """The paper's scenario: utility log(1 + T), capacity 10, and a cost of |N(0, 1)| a unit."""
    links = full_coverage(checked_count("stations", stations), checked_count("points", points))
    costs = drawn_costs(points, seed)
    return Network(
        {str(b + 1): partial(_one_slot, weight=1.0, demand=np.inf) for b in range(stations)},
        {
            str(a + 1): partial(_one_slot, capacity=PAPER_CAPACITY, cost=cost, quadratic_cost=0.0)
            for a, cost in enumerate(costs.tolist())
        },
        *links,
        slots=[""],
        point_costs=costs,
        traffic_unit="Mbps",
    )


def drawn_costs(points: int, seed: int) -> Floats:
    return np.abs(np.random.default_rng(checked_count("seed", seed, 0)).standard_normal(points))


def checked_count(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
    return int(value)


def _one_slot(**numbers: float) -> dict[str, Floats]:
    return {name: np.array([value]) for name, value in numbers.items()}
