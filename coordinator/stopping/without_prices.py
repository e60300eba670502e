"""The test of an answer whose prices save nothing: left alone, the blocks must stay where they are.

A price can also look like zero only because ρ dwarfs the costs. So ρ falls, rung by rung, until the
blocks move, or until no cost that doubles can hold is left to show.
"""

from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from coblock.coordinator.status import Numerical
from coblock.coordinator.stopping.certificate import Certificate
from coblock.coordinator.stopping.probes import Descent, Pair, Probes, fixed_random
from coblock.coordinator.stopping.residuals import EPSILON, TINY
from coblock.coordinator.stopping.settings import CERTIFICATE, PUSHES
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise.products import dot


async def saving_without_prices(certificate: Certificate) -> float:
    """What the blocks save at prices of zero, with a move without end up to its row's size."""
    weight = certificate.suited(certificate.most_saving) * CERTIFICATE.softening
    offer = Pair(certificate.own.values, 0.0 * certificate.own.prices)
    descent = await anext(_ladder(certificate.probes, offer, weight))
    return min(descent.gain_within(certificate.rows.size), certificate.most_saving)


async def first_descent(certificate: Certificate, noise: float) -> Descent | None:
    """None if the blocks would move no further than `noise` explains."""
    own, weight = certificate.own, certificate.weight
    offer = Pair(own.values, 0.0 * own.prices)
    async for descent in _ladder(certificate.probes, offer, weight / CERTIFICATE.rung, own):
        if _norm(descent.move, weight) > CERTIFICATE.resolved * noise:
            return descent
    return None


async def are_at_rest(certificate: Certificate, noise: float, blur: Floats) -> bool:
    """Whether each block is at its own optimum."""
    descent = await first_descent(certificate, noise)
    return not descent or await is_for_nothing(certificate, descent, noise, blur)


async def is_for_nothing(
    certificate: Certificate, descent: Descent, noise: float, blur: Floats
) -> bool:
    """Rounding also drives a block along a direction without cost.

    So its slope is compared with that of a push aside: by a millionth of the values, but no longer
    than the move. Where that is free, they are pushed further, to a cost that sets in all at once:
    one that steepens by degrees is a bowl. If there is none, no ρ may let the blocks move far
    enough to matter.
    """
    probes, own, weight = certificate.probes, certificate.own, certificate.weight
    sizes = np.maximum(certificate.rows.size, blur / EPSILON)
    gap, longest = np.inf, 0.0  # the gain over the rows' whole sizes, and a share of those

    async def is_steeper(factor: float, share: float) -> bool:
        return await _push_costs(certificate, blur, share, factor * share * gap)

    async for rung in _onwards(certificate, descent):
        move = _norm(rung.move, weight)
        longest = max(longest, move / _norm(sizes, weight))
        # By convexity, the answer's own prices bound the gain too, but for their rounding.
        bound = abs(await probes.inner(own.values - rung.values, own.prices)) + noise * move
        ended = min(rung.gain, bound) * max(PUSHES.ended, 1 / longest)
        gap = min(gap, ended + float(dot(rung.weight * (rung.move + blur), sizes)))
        if await is_steeper(1 / CERTIFICATE.negligible, min(longest, PUSHES.shares[0])):
            return True
        if longest > CERTIFICATE.solver_noise and 2 * ended >= gap:
            break
    for free, costly in pairwise((min(longest, PUSHES.shares[0]), *PUSHES.shares)):
        if free < costly and await is_steeper(PUSHES.wall, costly):
            while costly > PUSHES.sudden * free:
                found = await is_steeper(PUSHES.wall, middle := (free * costly) ** 0.5)
                free, costly = (free, middle) if found else (middle, costly)
            before, beyond = free / PUSHES.sudden, PUSHES.beyond * costly
            return not (
                await _push_costs(certificate, blur, before, PUSHES.floor * before * gap, True)
                or await _push_costs(certificate, blur, beyond, PUSHES.ceiling * beyond * gap, True)
            )
    is_still = longest <= CERTIFICATE.solver_noise
    return is_still and not any([await is_steeper(CERTIFICATE.resolved, s) for s in PUSHES.shares])


async def _onwards(certificate: Certificate, descent: Descent) -> AsyncIterator[Descent]:
    """That rung of the ladder, and those below it."""
    yield descent
    own, weight = certificate.own, descent.weight
    start = Pair(descent.values, certificate.run.space.scale(own.values - descent.values, weight))
    offer = Pair(own.values, 0.0 * own.prices)
    with suppress(Numerical):
        async for rung in _ladder(certificate.probes, offer, weight / CERTIFICATE.rung, start):
            yield replace(rung, gain=descent.gain + rung.gain)


async def _push_costs(
    certificate: Certificate, blur: Floats, share: float, cost: float, if_unsure: bool = False
) -> bool:
    """Whether moving each value by that share costs the blocks at least so much.

    If so, they stay behind under a ρ that offers little more, and follow once their costs are left
    out. A limit holds them back in both cases.
    """
    run, probes, own = certificate.run, certificate.probes, certificate.own
    sizes = np.maximum(certificate.rows.size, blur / EPSILON)
    error = sizes * min(CERTIFICATE.solver_noise, share / CERTIFICATE.resolved) + blur
    space, draws = run.space, share * fixed_random().normal(size=(2, sizes.size))
    least = np.minimum(sizes, certificate.answer.weights.unit) / np.sqrt(run.layout.sharers)
    shift = space.scale(own.values, draws[0]) + space.spread(draws[1] * least)
    layout, penalty = run.layout, certificate.weight * await probes.lengths(shift) ** 2
    usual = np.add.reduceat(penalty, layout.firsts) / np.bincount(layout.coupling)  # of a row
    weight = certificate.weight * PUSHES.offer * cost / (usual + TINY)[layout.coupling]
    for pushed in (own.values + shift, own.values - shift):  # a limit may block one
        try:
            held = await probes.ask(Pair(pushed, 0.0 * own.prices), weight, not if_unsure)
            move = await probes.nearest(pushed, weight) - held.values
            noise = np.minimum(await probes.lengths(move), error)
            doubt = dot(await probes.lengths(held.prices), noise)
            if await probes.inner(move, held.prices) - doubt >= cost:
                return True
        except Numerical:
            if if_unsure:
                return True
    return False


def _norm(by_row: Floats, weight: Floats) -> float:
    return float(np.sqrt(dot(by_row * by_row, weight)))


async def _ladder(
    probes: Probes, offer: Pair, weight: Floats, start: Pair | None = None
) -> AsyncIterator[Descent]:
    """Down from `weight`. Gains count from `start`, or from the answer one rung further up.

    It ends early where a block's solver cannot follow, but not before the first rung.
    """
    last, gain = start or await probes.ask(offer, weight * CERTIFICATE.rung), 0.0
    for rung in range(CERTIFICATE.most_rungs):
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
