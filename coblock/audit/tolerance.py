"""Which gaps between an order and its rerun are rounding, as another machine's would be.

No fixed tolerance serves: most numbers of an order are good to the last bits, while the weights of
the acceleration solve a nearly singular system. So each number's tolerance is measured, by
rerunning the coordinator on totals that are moved in their last bits.
"""

from collections.abc import Awaitable, Callable

import numpy as np

from coblock.audit.comparison import Gap
from coblock.audit.replay import PUBLICATION, Departure, Place, Rerun
from coblock.protocols.arrays import Floats

_FLOOR = 1e-12  # of the largest number in the same vector: a gap within it needs no measuring
_MARGIN = 1000.0  # times the most that any of the reruns moves a number
_RERUNS = 4


async def judged(rerun: Callable[[int], Awaitable[Rerun]]) -> Rerun:
    """The rerun that follows the records furthest, with the first gap that is too wide, if any, as
    its departure. `rerun` takes the seed of the jitter."""
    runs = [await rerun(0)]
    if not (runs[0].departure or _suspect(runs[0])):
        return runs[0]
    # A decision on a knife's edge may go the recorded way in one of these.
    runs += [await rerun(seed) for seed in range(1, _RERUNS + 1)]
    best = max(runs, key=_reach)
    wide = {
        place: gap
        for place, gap in _suspect(best).items()
        if (np.abs(gap.error) > _allowance(place, gap, runs)).any()
    }
    if wide:
        first = min(wide, key=lambda place: place[0])
        exchange = first[0]
        names = {place[1] for place in wide if place[0] == exchange}
        parties = (
            []
            if exchange == PUBLICATION
            else sorted(best.asked[exchange] if "" in names else names)
        )
        best.departure = Departure(exchange, parties, _described(wide[first]))
    return best


def relative(gap: Gap) -> float:
    return float(np.abs(gap.error).max()) / (gap.size or 1.0)


def _suspect(run: Rerun) -> dict[Place, Gap]:
    return {at: gap for at, gap in run.gaps.items() if np.abs(gap.error).max() > _FLOOR * gap.size}


def _reach(run: Rerun) -> float:
    return run.departure.exchange if run.departure else np.inf


def _allowance(place: Place, gap: Gap, runs: list[Rerun]) -> Floats:
    moved = np.zeros(gap.expected.size)
    for other in runs:
        if _reach(other) > place[0]:
            theirs = other.gaps[place].expected if place in other.gaps else gap.found
            if theirs.size == moved.size:
                moved = np.fmax(moved, np.abs(Gap("", gap.expected, theirs).error))
    return _FLOOR * gap.size + _MARGIN * np.where(np.isfinite(moved), moved, 0.0)


def _described(gap: Gap) -> str:
    worst = np.abs(gap.error).argmax()
    return f"{gap.what} has {gap.found[worst]:.12g}, where {gap.expected[worst]:.12g} follows"
