"""Does the cost fall without end? Follow it outwards, on an ever longer leash.

Each stage minimises the total cost plus `½‖s − origin‖²_ρ` under the couplings, with ρ smaller
than before: a step of the proximal point method (Rockafellar, 1976). A bounded problem stops
moving; an unbounded one runs off, and keeps gaining.
"""

import numpy as np

from coblock.coordinator.methods.auto.anderson import Acceleration
from coblock.coordinator.methods.auto.projection import Projection
from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Halt, Status
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.operations import Vector
from coblock.protocols.errors import listing

_STRETCH = 1e3
_STAGES = 12
# Unbounded means: still falling at this many times the size of the problem's own numbers.
_HORIZON = 1e12


async def probe_boundedness(run: Run, answer: Answer, usual_size: float, questions: int) -> None:
    """Raise `Halt` if the problem, known to be feasible, is unbounded."""
    space, weights, origin, nothing = run.space, answer.weights, answer.values, np.empty(0)
    w = origin - space.local(ops.scale, answer.prices, weights.prices)
    last_reach = last_gain = 0.0
    for stage in range(_STAGES):
        metric = space.local(ops.diagonal, space.spread(weights.by_row / _STRETCH**stage))
        projection = Projection(space, metric)
        acceleration = Acceleration(space, metric, run.layout.entries)
        for _ in range(questions):
            z = (await projection.of(0.5 * (w + origin), answer.near))[0]
            values = await run.probe(2 * z - w, metric)
            move = values - origin
            acceleration.observe(w, values - z)
            gain = await space.total(ops.squared_norm, move, weights.values)
            reach, gain = np.sqrt(gain), gain / _STRETCH**stage
            following = await acceleration.advance(nothing, nothing)
            if acceleration.length <= 1e-4 * np.sqrt(gain):
                break
            w = following.vector
        else:
            return
        if reach <= 3 * last_reach or gain <= 0.5 * last_gain:
            return
        travel = np.sqrt(await space.by_row(ops.squares, move)) / weights.unit
        if stage >= 2 and travel.max() > _HORIZON * usual_size:
            raise Halt(Status.UNBOUNDED, _explain(run, move, travel))
        last_reach, last_gain = reach, gain
        w = origin + _STRETCH * (w - origin)


def _explain(run: Run, move: Vector, travel: Floats) -> str:
    layout, who = run.layout, "the blocks"
    names = list(layout.spans)
    couplings = [repr(names[i]) for i in np.unique(layout.coupling[travel > 1e-3 * travel.max()])]
    if not run.masked:
        own = np.abs(move) / layout.unit[layout.row]
        far = np.flatnonzero(own > 1e-3 * own.max())
        blocks = np.unique(np.searchsorted(layout.starts, far, side="right") - 1)
        who = listing(repr(run.blocks[i]) for i in blocks)
    return (
        f"The cost falls without end as {who} move along {listing(couplings)}. "
        "A limit or a cost is missing from those blocks."
    )
