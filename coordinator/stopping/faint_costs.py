"""Is a price zero, or only too small to show beside ρ?

At 1e8 bits a second, a logarithmic utility moves its block by less than rounding under ρ = 1, and
any feasible point looks optimal. So where a block answers as if it had no cost, ρ is lowered until
the cost shows, and the block must then stay where it is.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from coblock.coordinator.products import dot
from coblock.coordinator.run import Point, Run
from coblock.coordinator.status import Numerical
from coblock.protocols.arrays import Floats

_LOOSENING, _STAGES = 1e6, 6
# The share of a displacement that a cost must change: to have been seen by the method, and, once
# ρ is being lowered, for a small move to mean a small error.
_VISIBLE, _DOMINANT = 1e-3, 0.2


@dataclass(frozen=True)
class HiddenStep:
    """Under `rho`, the blocks left the point by `distance` times its size."""

    rho: Floats
    distance: float


async def limits_alone_set_prices(run: Run, point: Point) -> bool:
    """Limits that leave no room can bear any price, so a large one need not come from a cost."""
    try:
        moved = await run.prox(point.target, 10 * point.rho) - point.values
    except Numerical:
        return False
    pull = point.target - point.values
    return bool(dot(point.rho, moved**2) <= _VISIBLE**2 * dot(point.rho, pull**2))


async def find_hidden_step(run: Run, point: Point, scale: Floats) -> HiddenStep | None:
    """`scale` is the size of each entry whose price is in doubt, and zero for the others."""
    unseen, rho = scale > 0, point.rho
    target = np.where(unseen, point.values, point.target)
    shifts = _shifts(point.values, scale)
    run.accuracy = 0.0
    costless: dict[int, Floats] = {}  # by shift; the same at every stage
    for stage in range(_STAGES):
        for number, shift in enumerate(shifts):
            with contextlib.suppress(Numerical):  # beyond a solver's range, nothing is learnt
                if number not in costless:
                    costless[number] = await run.nearest(target + shift, point.rho)
                change = await run.prox(target + shift, rho) - costless[number]
                unseen &= np.abs(change) <= (_DOMINANT if stage else _VISIBLE) * np.abs(shift)
            if not unseen.any():
                return None
        rho, shifts = np.where(unseen, rho / _LOOSENING, rho), shifts[:2]
        with contextlib.suppress(Numerical):
            moved = np.abs(await run.prox(target, rho) - point.values)
            distance = float((moved[unseen] / scale[unseen]).max())
            if distance > 10 * run.tol:
                return HiddenStep(rho, distance)
    return None


def _shifts(values: Floats, scale: Floats) -> Floats:
    """Both ways, since a limit may block one, but not across zero, where many a domain ends.

    They are uneven and come twice, since among thousands of entries a few escape by chance.
    """
    inwards = np.where(np.abs(values) > 1e-6 * scale, np.minimum(np.abs(values), scale), scale)
    lengths = np.array([scale, -inwards] * 2) * np.copysign(1.0, values)
    shifts: Floats = lengths * np.random.default_rng(0).uniform(0.3, 0.9, lengths.shape)
    return shifts
