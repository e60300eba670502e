"""Watching a run that is not converging, to say why: infeasible, unbounded, diverged or stalled."""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from coblock.coordinator.diagnosis.feasible_point import FeasiblePoint
from coblock.coordinator.diagnosis.infeasibility import FeasibilitySearch
from coblock.coordinator.diagnosis.settings import REVIEW
from coblock.coordinator.diagnosis.unboundedness import probe_boundedness
from coblock.coordinator.method import Method
from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Halt, Numerical, Status
from coblock.coordinator.stopping.optimality import Judgement
from coblock.coordinator.stopping.residuals import EPSILON, Summary
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.operations import Vector


class _Visit(NamedTuple):
    """The little of an answer that is kept for long."""

    values: Vector
    near: Floats
    summary: Summary

    @classmethod
    def of(cls, answer: Answer, summary: Summary) -> "_Visit":
        # A copy, since agents keep their whole solution for as long as they hold its values.
        return cls(1.0 * answer.values, answer.near, summary)


class Diagnosis:
    """Suspicion comes from the iterates; `infeasible` and `unbounded` need a probe's evidence."""

    def __init__(self, run: Run, method: Method[Any]) -> None:
        self._run, self._method = run, method.name
        self._guaranteed, self._tunes_rho = method.guaranteed, method.tunes_rho
        self._rounds, self._next_review = 0, REVIEW.first
        self._feasible = False
        self._search: FeasibilitySearch | None = None
        self._point: FeasiblePoint | None = None
        self._usual_size = self._reviewed_size = self._reviewed_level = 0.0
        self._least_miss = self._earlier_miss = self._reviewed_best = math.inf
        self._best, self._least_error, self._best_round = math.inf, math.inf, 0
        self._last: Answer | None = None
        self._idle_from: Answer | None = None
        self._opening_step = self._idle_path = 0.0

    @property
    def suspicion(self) -> str:
        """What a run that ends without a verdict should add to its message."""
        if self._feasible or not (self._search and self._search.unproved):
            return ""
        return " The couplings look impossible to meet, but the blocks' answers did not prove it."

    async def review(self, answer: Answer, summary: Summary, judgement: Judgement) -> None:
        """Raise `Halt` if the run should end here without an optimum."""
        self._rounds += 1
        size, level = summary.size, summary.level
        if self._rounds == 1:
            self._usual_size = self._reviewed_size = max(size, 1.0)
            self._closest = _Visit.of(answer, summary)
            self._first = self._closest.values
        if judgement.status:
            return
        await self._watch_steps(answer, summary, judgement.worst)

        miss = summary.violation
        self._least_miss = min(self._least_miss, miss)
        if miss < REVIEW.progress * self._closest.summary.violation:
            self._closest = _Visit.of(answer, summary)
        self._reviewed_level = self._reviewed_level or level
        if self._rounds == REVIEW.first // 2:
            self._earlier_miss, self._reviewed_level = self._least_miss, level
            self._reviewed_size = max(
                self._reviewed_size, min(size, REVIEW.opening_growth * self._usual_size)
            )
        # A method that tunes ρ runs off fast if it does at all, and is still finding its way.
        early = self._rounds <= 2 * REVIEW.first
        growth = REVIEW.early_growth if early and self._tunes_rho else REVIEW.growth
        due, grown = self._rounds == self._next_review, size > growth * self._reviewed_size
        # Early on, only settled values under rising prices are worth the extra questions.
        settled = summary.dual < REVIEW.settled * summary.primal
        unmet = miss > REVIEW.roundings * EPSILON * size
        runaway = size > REVIEW.runaway * self._reviewed_size or (
            level > REVIEW.runaway * self._reviewed_level and unmet and settled
        )
        stuck = self._least_miss > REVIEW.stuck * self._earlier_miss and unmet
        stuck &= not early or (settled and level > growth * self._reviewed_level)
        converging = not early and self._best < REVIEW.converging * self._reviewed_best
        if runaway or (due and (grown or stuck) and not converging):
            await self._probe(answer, grown)
        if runaway or due:
            self._reviewed_size, self._reviewed_level = max(size, self._usual_size), level
        if due:
            self._earlier_miss, self._next_review = self._least_miss, 2 * self._rounds
            self._least_miss, self._reviewed_best = miss, self._best

    async def _probe(self, answer: Answer, grown: bool) -> None:
        run, questions = self._run, max(REVIEW.least_questions, self._rounds // 2)
        if grown and not self._feasible:
            self._point = self._point or FeasiblePoint(run)
            with contextlib.suppress(Numerical):  # a probe asks far from where blocks are at home
                self._feasible = await self._point.advance(3 * questions)
        with contextlib.suppress(Numerical):
            if not self._feasible:
                if not self._search:
                    found = self._point and self._point.last
                    start = _Visit.of(*found) if found else self._closest
                    extent = await self._extent(start, answer.weights.unit)
                    if found:  # a row can be all but zero there, and yet have ranged in the run
                        own = await self._extent(self._closest, answer.weights.unit)
                        extent = np.maximum(extent, own)
                    self._search = FeasibilitySearch(run, extent, start.values, start.near)
                self._feasible = await self._search.advance(questions, answer)
            if grown and self._feasible:
                await probe_boundedness(run, answer, self._usual_size, questions)

    async def _extent(self, visit: _Visit, unit: Floats) -> Floats:
        """By row: how far its coupling's values have come, or still are from being met."""
        space, layout, (values, near, summary) = self._run.space, self._run.layout, visit
        vectors = values - self._first, values - space.spread(near), values
        totals = [space.by_row(ops.squares, vector) for vector in vectors]
        travel, scatter, magnitude = np.sqrt([await total for total in totals])
        ranged = np.maximum(travel, np.where(layout.agree, scatter, np.abs(summary.miss)))
        top, size, stated = (
            np.maximum.reduceat(v / unit, layout.firsts) for v in (ranged, magnitude, layout.bound)
        )
        none = REVIEW.none
        top = np.minimum(top, np.where(stated > none * top, stated, size + stated))
        otherwise = np.where(size > none, np.minimum(size, 1.0), 1.0)
        ranged = np.where(top > none * size + REVIEW.roundings * EPSILON, top, otherwise)
        extent: Floats = unit * np.maximum(ranged, REVIEW.least_range * size)[layout.coupling]
        return extent

    async def _watch_steps(self, answer: Answer, summary: Summary, residual: float) -> None:
        last, self._last = self._last, answer
        if not summary.size + summary.level < REVIEW.overflow:
            raise Halt(Status.DIVERGED, self._divergence())
        whole = math.hypot(summary.value_norm, summary.price_norm)
        if not self._guaranteed:
            step = await self._distance(answer, last) if last else whole
            if self._rounds <= 3:
                self._opening_step = max(self._opening_step, step)
            if step > REVIEW.blow_up * self._opening_step and residual > REVIEW.far:
                raise Halt(Status.DIVERGED, self._divergence())

        # Where the prices tend to zero, only the error itself shows progress.
        if (
            residual < REVIEW.progress * self._best
            or summary.error < REVIEW.progress * self._least_error
        ):
            self._best_round, self._idle_from = self._rounds, None
            self._best = min(residual, self._best)
            self._least_error = min(summary.error, self._least_error)
        idle = self._rounds - self._best_round
        if idle < REVIEW.stall_rounds // 2 or not last:
            return
        if self._idle_from is None:
            self._idle_from, self._idle_path = answer, 0.0
        self._idle_path += await self._distance(answer, last)
        # A steady drift is slow progress, as linear programs make it; circling is none.
        if idle >= max(REVIEW.stall_rounds, self._rounds // 2) and (
            await self._distance(answer, self._idle_from)
            <= REVIEW.circling * self._idle_path + REVIEW.roundings * EPSILON * whole
        ):
            raise Halt(Status.STALLED, self._stall())

    async def _distance(self, answer: Answer, other: Answer) -> float:
        """In values and prices together, in the norm of ρ."""
        space, weights = self._run.space, answer.weights
        values = space.total(ops.squared_norm, answer.values - other.values, weights.values)
        prices = space.total(ops.squared_norm, answer.prices - other.prices, weights.prices)
        return math.sqrt(await values + await prices)

    def _divergence(self) -> str:
        if self._guaranteed:
            return "The iterates overflowed. Check that every block is convex and its prox right."
        return (
            f"The iterates grow without bound: {self._method} can diverge on a convex problem. "
            "Use method 'auto', or 'variable-splitting' or 'back-substitution', which are "
            "guaranteed to converge."
        )

    def _stall(self) -> str:
        advice = (
            "The blocks may not be accurate enough for this tol: try a larger one."
            if self._guaranteed
            else f"{self._method} is not guaranteed to converge: use method 'auto'."
        )
        idle = self._rounds - self._best_round
        return f"The residual has not fallen below {self._best:.1e} in {idle} rounds. {advice}"
