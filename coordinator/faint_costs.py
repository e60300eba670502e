"""Is a price zero, or only too small to show beside ρ?

At 1e8 bits a second, a logarithmic utility moves its block by less than rounding under ρ = 1, and
any feasible point looks optimal. So where a block answers as if it had no cost, ρ is lowered until
the cost shows, and the block must then stay where it is.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from coblock.coordinator.run import Point, Run
from coblock.coordinator.status import Numerical
from coblock.protocols.arrays import Floats

_LOOSENING, _STAGES = 1e6, 6
_VISIBLE = 1e-3  # the share of a displacement that a cost must change


@dataclass(frozen=True)
class Slip:
    """Under `rho`, the blocks left the point by `distance` times its size."""

    rho: Floats
    distance: float


async def find_slip(run: Run, point: Point, scale: Floats) -> Slip | None:
    """`scale` is the size of each entry whose price is in doubt, and zero for the others."""
    doubted, rho = scale > 0, point.rho
    target = np.where(doubted, point.values, point.target)
    # Away from zero, where many a cost's domain ends; unevenly, so that no constraint undoes it.
    shifts = scale * np.random.default_rng(0).uniform(0.5, 1.5, (3, scale.size))
    asides = target + np.copysign(shifts, point.values)
    run.accuracy = 0.0
    with contextlib.suppress(Numerical):  # beyond a solver's range there is nothing to learn
        unseen = doubted.copy()
        for stage in range(_STAGES):
            # Among thousands of entries, one displacement leaves a few unchanged by chance.
            for aside in asides[: 1 if stage else None]:
                change = await run.prox(aside, rho) - await run.nearest(aside, point.rho)
                unseen &= np.abs(change) <= _VISIBLE * scale
                if not unseen.any():
                    return None
            rho = np.where(unseen, rho / _LOOSENING, rho)
            moved = np.abs(await run.prox(target, rho) - point.values)
            distance = float((moved[unseen] / scale[unseen]).max())
            if distance > 10 * run.tol:
                return Slip(rho, distance)
    return None
