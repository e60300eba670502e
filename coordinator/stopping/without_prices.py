"""The test of an answer whose prices save nothing: left alone, the blocks must stay where they are.

A price can also look like zero only because ρ dwarfs the costs. So ρ falls, rung by rung, until the
blocks move, or until no cost that doubles can hold is left to show.
"""

from collections.abc import AsyncIterator

import numpy as np

from coblock.coordinator.status import Numerical
from coblock.coordinator.stopping.certificate import Certificate
from coblock.coordinator.stopping.probes import Descent, Pair, Probes, fixed_random
from coblock.coordinator.stopping.settings import CERTIFICATE
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise.products import dot


async def saving_without_prices(certificate: Certificate) -> float:
    """What the blocks save at prices of zero, with a move without end up to its row's size."""
    weight = certificate.suited(certificate.most_saving) * CERTIFICATE.softening
    offer = Pair(certificate.own.values, 0.0 * certificate.own.prices)
    descent = await anext(_ladder(certificate.probes, offer, weight))
    return min(descent.gain_within(certificate.rows.size), certificate.most_saving)


async def true_descent(certificate: Certificate, noise: float, saving: float) -> Descent | None:
    """None if the blocks would move no further than `noise` explains, or only for nothing.

    Rounding also drives a block along a direction without cost. That is told from a true gain by
    what a move of the same length costs in another direction.
    """
    probes, own, weight = certificate.probes, certificate.own, certificate.weight
    run, none, rungs = certificate.run, 0.0 * own.prices, 1

    def norm(by_row: Floats) -> float:
        return float(np.sqrt(dot(by_row * by_row, weight)))

    async for descent in _ladder(probes, Pair(own.values, none), weight / CERTIFICATE.rung, own):
        rungs += 1
        if norm(descent.move) > CERTIFICATE.resolved * noise:
            break
    else:
        return None
    if saving > CERTIFICATE.softening * descent.gain:  # a gain that the prices foretold
        return descent
    move, draws = certificate.within_reach(descent.move), fixed_random().normal(size=weight.size)
    shift, cost = run.space.spread(draws * norm(move) / np.sqrt(weight * run.layout.entries)), 0.0
    for shifted in (own.values + shift, own.values - shift):  # a limit may block one
        ladder = _ladder(probes, Pair(shifted, none), weight, rungs=rungs)
        cost += max([other.gain async for other in ladder])
    # By convexity, the answer's own prices bound the gain too, but for their rounding.
    bound = abs(await probes.inner(own.values - descent.values, own.prices))
    gain = min(descent.gain_within(move), bound + noise * norm(descent.move))
    return None if gain <= CERTIFICATE.negligible * cost else descent


async def _ladder(
    probes: Probes,
    offer: Pair,
    weight: Floats,
    start: Pair | None = None,
    rungs: int = CERTIFICATE.most_rungs,
) -> AsyncIterator[Descent]:
    """Down from `weight`. Gains count from `start`, or from the answer one rung further up.

    It ends early where a block's solver cannot follow, but not before the first rung.
    """
    last, gain = start or await probes.ask(offer, weight * CERTIFICATE.rung), 0.0
    for rung in range(rungs):
        try:
            found = await probes.ask(offer, weight)
            move = await probes.lengths(found.values - offer.values)
            gain += await probes.gain(last, found)
        except Numerical:
            if not rung:
                raise
            return
        yield Descent(gain, found.values, move, weight)
        last, weight = found, weight / CERTIFICATE.rung
