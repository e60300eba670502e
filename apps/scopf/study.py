"""What every party knows: the network, the limits before and after an outage, and no costs."""

import hashlib
import math
from functools import cached_property
from numbers import Real

import numpy as np

from coblock import InputError
from coblock.apps.grid import Case
from coblock.apps.grid import columns as c
from coblock.apps.grid.dc import DcGrid, DcNetwork
from coblock.extend import Floats, Payload
from coblock.protocols.codec import pack

# An overload or a shortage of so many MW, or less, is rounding.
TOLERANCE_MW = 1e-5

_RAMP_COLUMNS = {"ramp_10": c.RAMP_10, "ramp_30": c.RAMP_30}
_RATING_COLUMNS = {"A": c.RATE_A, "B": c.RATE_B, "C": c.RATE_C}


class Study:
    """`data` is plain, so that it can go to an agent or into a file."""

    def __init__(self, data: Payload) -> None:
        self.data = data
        self.case = Case(data["name"], data["base_mva"], data["bus"], data["gen"], data["branch"])
        self.ramp: Floats = data["ramp"]  # MW, by unit
        self.limit: Floats = data["limit"]  # MW after an outage, by branch
        self.lower: Floats = data["lower"]
        self.upper: Floats = data["upper"]
        self.price: float | None = data["overload_price"]
        self.preventive = not self.ramp.any()

    @cached_property
    def network(self) -> DcNetwork:
        return DcNetwork(self.case)

    def reach(self, dispatch: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each unit can give after an outage."""
        held = np.clip(dispatch, self.lower, self.upper)
        return np.maximum(self.lower, held - self.ramp), np.minimum(self.upper, held + self.ramp)

    def fingerprint(self, own: object) -> str:
        shared = {name: value for name, value in self.data.items() if name != "name"}
        return hashlib.sha256(pack([shared, own])).hexdigest()


def define_study(
    grid: DcGrid, ramp: float | str, overload_price: float | None, rating: str, rating_scale: float
) -> tuple[Study, list[str]]:
    """The study, and what the user should be told about it."""
    case, units = grid.case, grid.case.gen[grid.unit_rows]
    for name, value in (("overload price", overload_price), ("rating scale", rating_scale)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"The {name} must be a positive number, not {value!r}.")
    if not len(units):
        raise InputError(f"{case.name} has no generator in service.")
    lower, upper = units[:, c.PMIN], units[:, c.PMAX]
    for unit in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)).tolist():
        limits = f"Pmin {lower[unit]:g} and Pmax {upper[unit]:g}"
        raise InputError(f"{case.name}: {grid.unit_name(unit)} is in service with {limits}.")
    # Cuts need bounded units. A dispatch that reaches this stand-in is reported as unbounded.
    limits_mw = np.abs([lower, upper])
    endless = 100 * (np.abs(grid.load).sum() + limits_mw[np.isfinite(limits_mw)].sum() + 1)
    limit, notes = _post_outage_limits(grid, rating)
    gen = case.gen.copy()
    gen[:, [c.PG, c.QG]] = 0.0  # a stored dispatch would betray the merit order
    data = {"name": case.name, "base_mva": case.base_mva, "bus": case.bus, "branch": case.branch}
    data |= {"gen": gen, "ramp": np.minimum(_ramps(units, ramp), 2 * endless)}
    data |= {"lower": np.maximum(lower, -endless), "upper": np.minimum(upper, endless)}
    data |= {
        "limit": rating_scale * limit,
        "overload_price": overload_price and float(overload_price),
    }
    return Study(data), [*case.notes, *notes]


def _ramps(units: Floats, ramp: float | str) -> Floats:
    column = _RAMP_COLUMNS.get(str(ramp).lower().replace("-", "_"))
    if column is not None:
        if not units[:, column].any() or not (units[:, column] >= 0).all():
            raise InputError(f"The case's {ramp} column is empty or negative: give a fraction.")
        return units[:, column]
    try:
        share = float(ramp)
    except (TypeError, ValueError):
        share = math.nan
    if not 0 <= share < math.inf:
        raise InputError(
            f"ramp must be a fraction of Pmax from 0, RAMP_10 or RAMP_30, not {ramp!r}."
        )
    return share * np.abs(units[:, c.PMAX]) if share else np.zeros(len(units))


def _post_outage_limits(grid: DcGrid, rating: str) -> tuple[Floats, list[str]]:
    letter = str(rating).upper()
    if letter not in _RATING_COLUMNS:
        raise InputError(f"rating must be A, B or C, not {rating!r}.")
    normal, asked = grid.ratings(), grid.ratings(_RATING_COLUMNS[letter])
    unstated = np.isinf(asked) & np.isfinite(normal)
    remarks = {
        f"have no rating {letter}, and keep rating A after an outage": unstated.sum(),
        f"have a rating {letter} below their rating A": (asked < normal)[np.isfinite(normal)].sum(),
    }
    notes = [f"{count} branches {remark}" for remark, count in remarks.items() if count]
    return np.where(unstated, normal, asked), notes
