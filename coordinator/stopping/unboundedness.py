"""Does the cost fall without end? Follow it outwards, on an ever longer leash.

Each stage minimises the total cost plus `½‖s − origin‖²_ρ` under the couplings, with ρ smaller
than before. A bounded problem stops moving; an unbounded one runs off, and keeps gaining.
"""

import numpy as np

from coblock.coordinator.methods.anderson import Anderson
from coblock.coordinator.run import Point, Run
from coblock.coordinator.status import Halt, Status
from coblock.protocols.arrays import Floats
from coblock.protocols.errors import listing

_STRETCH = 1e3
_STAGES = 12
# Unbounded means: still falling at this many times the size of the problem's own numbers.
_HORIZON = 1e12


async def probe_boundedness(run: Run, point: Point, usual_size: float, questions: int) -> None:
    """Raise `Halt` if the problem, known to be feasible, is unbounded."""
    layout, rho, origin = run.layout, point.rho, point.values
    w = origin - point.prices / rho
    last_reach = last_gain = 0.0
    for stage in range(_STAGES):
        anderson = Anderson(np.sqrt(rho))
        for _ in range(questions):
            z = layout.project((w + origin) / 2, rho)
            answer = await run.point(2 * z - w, rho)
            move, step = answer.values - origin, answer.values - z
            if _length(step, point.rho) <= 1e-4 * _length(move, point.rho) or not step.any():
                break
            w = anderson.advance(w, step)
        else:
            return
        reach, gain = _length(move, point.rho), _length(move, rho) ** 2
        if reach <= 3 * last_reach or gain <= 0.5 * last_gain:
            return
        travel = np.abs(move) / layout.unit[layout.row]
        if stage >= 2 and travel.max() > _HORIZON * usual_size:
            raise Halt(Status.UNBOUNDED, _explain(run, travel))
        last_reach, last_gain = reach, gain
        rho, w = rho / _STRETCH, origin + _STRETCH * (w - origin)


def _length(vector: Floats, rho: Floats) -> float:
    return float(np.sqrt(rho @ vector**2))


def _explain(run: Run, travel: Floats) -> str:
    layout = run.layout
    far = np.flatnonzero(travel > 1e-3 * travel.max())
    blocks = np.unique(np.searchsorted(layout.starts, far, side="right") - 1)
    names = list(layout.spans)
    couplings = [repr(names[i]) for i in np.unique(layout.coupling[layout.row[far]])]
    return (
        f"The cost falls without end as {listing(repr(run.blocks[i]) for i in blocks)} "
        f"move along {listing(couplings)}. A limit or a cost is missing from those blocks."
    )
