"""A cut: what an outage tells the base block. It is plain data, and holds for every dispatch.

For every redispatch q that the outage leaves possible, the overload that `key` stands for is at
least `weights · flows(q) − balance · (generation(q) − load, by island) − limit`.

The cut of a single outage also has its `kind`, the `dark` buses whose load is left out of that, and
whether the `balancing` ramp applies. Of kind "imbalance" or "shortage", it bounds that instead.
`limit` is `rated` times the limits of the first branches. In a study over periods,
every cut has the number of its `period`.
"""

import hashlib
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from coblock.extend import Floats, Ints, Payload

Kind: TypeAlias = Literal["overload", "imbalance", "shortage"]
_ODD = 0x9E3779B97F4A7D


@dataclass(eq=False)
class CutRow:
    """A cut as `slopes · (least reach where positive, most elsewhere) + offset ≤ its variable`.

    One with no slopes is on the flows, as `weights · flows + offset ≤ its variable`.
    """

    cut: Payload
    slopes: Floats
    offset: float
    column: int
    balancing: bool
    at_dark: Floats  # what its slopes would be at the dark buses, were they live
    idle: int = 0
    entered: bool = False


def make_cut(
    key: str,
    outage: int,
    branches: Ints,
    weights: Floats,
    limit: float,
    rated: Floats,
    *,
    balance: Floats | None = None,
    lost_units: list[int] | None = None,
) -> Payload:
    numbers = np.concatenate([branches, weights, [limit], [] if balance is None else balance])
    digest = hashlib.blake2b(key.encode() + numbers.round(10).tobytes(), digest_size=7)
    return {
        "id": int.from_bytes(digest.digest()),
        "key": key,
        "outage": outage,
        "branches": branches,
        "weights": weights,
        "limit": float(limit),
        "rated": rated,
        "balance": balance,
        "lost_units": lost_units or [],
    }


def in_period(cut: Payload, period: int) -> Payload:
    """With an id that the same cut has in no other period."""
    return cut | {"period": period, "id": (cut["id"] + period * _ODD) % 2**56}


def kind_of(cut: Payload) -> str:
    return str(cut.get("kind", "overload" if cut["branches"].size else "shortage"))
