"""A primal-dual interior-point method for many blocks at once, each with its own μ and step.

It takes the blocks whose active set is not found by guessing: nearly linear ones that have moved
far. Source: Mehrotra, "On the implementation of a primal-dual interior point method" (1992).
"""

import numpy as np

from coblock.agents.solver.batch.active_set import Guess
from coblock.agents.solver.batch.question import Point, Question
from coblock.agents.solver.linalg.scaling import central_slack
from coblock.agents.solver.settings import ACCURACY, BATCH, JACOBIAN
from coblock.protocols.arrays import Bools, Floats


class Barrier:
    """A point with a slack s and a multiplier λ for each bound. `length` is √μ, by block."""

    def __init__(self, question: Question, point: Point, length: Floats) -> None:
        self._question, self.point = question, point
        own = question.conditions
        self._S, self._limits, self.bounds = S, limits, bounds = own.bounds
        self._pinned = own.lower >= own.upper
        # It keeps each s − λ, in units where the stiffness is 1, and makes each s λ equal to μ.
        root, own_length = np.sqrt(point.stiffness)[S.matrix.indices], bounds.repeat(length)
        slack, force = S.matrix @ point.x - limits, (S.matrix @ point.F).clip(0)
        self.s = central_slack((slack * root - force / root) / own_length) * own_length / root
        self.multipliers = own_length**2 / self.s

    def mu(self) -> Floats:
        mean: Floats = self.bounds.sum(self.s * self.multipliers) / self.bounds.counts.clip(1)
        return mean

    def factor(self) -> bool:
        point, self._ratio = self.point, self.multipliers / self.s
        own, pins = self._question.conditions, BATCH.held * self._pinned * point.stiffness
        self._miss = self._S.matrix @ point.x - self._limits - self.s
        self._right = pins * np.where(self._pinned, own.lower - point.x, 0.0) - point.F
        held = pins + self._S.magnitudes.T @ self._ratio
        self.regularisation = own.regularisation(point.stiffness, held)
        return self._question.factor(point, held + self.regularisation)

    def direction(self, products: Floats | float) -> tuple[Floats, Floats, Floats, Floats]:
        """Towards these values of s λ: the moves of x, s and λ, and by block, the largest share by
        which any s or λ would fall."""
        wanted = products / self.s
        right = self._right + self._S.T @ (wanted - self._ratio * self._miss)
        move = self._question.system.solve(right)
        ds = self._S.matrix @ move + self._miss
        change = wanted - self.multipliers - self._ratio * ds
        return (
            move,
            ds,
            change,
            self.bounds.max(-np.minimum(ds / self.s, change / self.multipliers)),
        )

    def advance(self, products: Floats, to_boundary: float, going: Bools) -> Floats:
        """Take a step, and return the share of it that each block could take."""
        move, ds, change, fall = self.direction(products)
        going = going & np.isfinite(fall)
        share = np.where(going, to_boundary / np.maximum(to_boundary, fall), 0.0)
        own, unknowns = self.bounds.repeat(share), self._question.conditions.unknowns
        if not np.isfinite(fall).all():
            move, ds, change = (np.nan_to_num(each) for each in (move, ds, change))
        self.s, self.multipliers = self.s + own * ds, self.multipliers + own * change
        self.point = self._question.at(self.point.x + unknowns.repeat(share) * move, self.point)
        return share


def interior_point(question: Question, guess: Guess, wanted: Bools) -> None:
    """Bring the `wanted` blocks of `guess` so near their answers that their bounds show."""
    own, point = question.conditions, question.at(guess.x)
    length = np.maximum(BATCH.warm_start * question.errors(point), ACCURACY.tiny)
    barrier, going = Barrier(question, point, length), wanted
    bounds, remaining = barrier.bounds, np.ones(wanted.size)  # of the first residuals
    for _ in range(BATCH.iterations):
        mu, near = barrier.mu(), BATCH.near * np.maximum(barrier.point.length, length)
        going = going & ((mu > near**2) | (remaining * length > near) | ~barrier.point.checkable)
        if not (going.any() and barrier.factor()):
            break
        _, ds, change, fall = barrier.direction(0.0)
        share = bounds.repeat(1 / np.maximum(fall, 1.0))
        ahead = bounds.sum((barrier.s + share * ds) * (barrier.multipliers + share * change))
        centring = (ahead / (mu * bounds.counts + ACCURACY.tiny)) ** 3
        products = bounds.repeat(centring * mu) - ds * change
        remaining *= 1 - barrier.advance(products, BATCH.to_boundary, going)
    point, at = barrier.point, own.unknowns.repeat(wanted)
    guess.put(at, Guess(point.x, *point.sides(own), point.F).selected(at))


def jacobians(question: Question, x: Floats, mu: float) -> tuple[Floats, Bools]:
    """Those of `jacobian.py`, near x: by entry, its row of its block's matrix, padded with zeros.
    Also which blocks have one."""
    own = question.conditions
    barrier = Barrier(question, question.at(x), np.full(own.count, mu**0.5))
    going, rows = np.ones(own.count, bool), np.zeros((own.entries.size, own.entries.counts.max()))
    for step in range(JACOBIAN.steps + 1):
        if not barrier.factor():
            return rows, np.zeros(own.count, bool)
        if step == JACOBIAN.steps or not going.any():
            break
        share = barrier.advance(np.full(barrier.s.size, mu), JACOBIAN.to_boundary, going)
        off = np.abs(np.log(barrier.s * barrier.multipliers / mu)) > np.log(JACOBIAN.centred)
        # A bound with no interior never gets there: its s falls until it is an equation.
        stiffness = barrier.point.stiffness[own.bounds[0].matrix.indices]
        ratio = barrier.s / barrier.multipliers * stiffness
        off &= np.minimum(ratio, 1 / ratio) > JACOBIAN.no_interior * BATCH.regularisation
        going &= (share <= JACOBIAN.full_step) | barrier.bounds.any(off)
    if not question.system.factors.are_sound():
        return rows, np.zeros(own.count, bool)
    root, place = (
        np.sqrt(question.rho),
        np.arange(len(rows)) - own.entries.repeat(own.entries.starts),
    )
    damped = np.zeros(own.count, bool)  # where the regularisation hides a weak curvature
    for column in range(rows.shape[1]):
        moves = question.system.solve(own.A.T @ (root * (place == column)))
        rows[:, column] = root * (own.A.matrix @ moves)
        damped |= own.unknowns.sum(barrier.regularisation * moves**2) > BATCH.damping
    diagonal = rows[np.arange(len(rows)), place]
    bad = ~np.isfinite(rows).all(axis=1) | ~(np.abs(diagonal - 0.5) <= 0.5 + JACOBIAN.error)
    return rows, ~own.entries.any(bad) & ~damped
