"""The driver's handling of methods whose rounds it judges: measure, diagnose, and keep the best."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from coblock.coordinator.diagnosis.review import Diagnosis
from coblock.coordinator.diagnosis.settings import REVIEW
from coblock.coordinator.method import Method, Progress, WarmStart
from coblock.coordinator.result import Resumption
from coblock.coordinator.run.answer import Answer, PointReader, Question
from coblock.coordinator.run.open import Point, Run
from coblock.coordinator.status import Status
from coblock.coordinator.stopping.optimality import Judgement, OptimalityTest, SmallerGap
from coblock.coordinator.stopping.residuals import (
    EPSILON,
    TINY,
    Summary,
    consistent_prices,
    summarise,
)
from coblock.coordinator.stopping.retuning import Retuning
from coblock.coordinator.stopping.settings import CERTIFICATE, PRECISION
from coblock.protocols.entrywise import operations as ops


@dataclass(frozen=True)
class Measured:
    answer: Answer
    summary: Summary
    number: int  # under which the blocks keep it


class Termination:
    def __init__(self, run: Run, method: Method[Any]) -> None:
        self._run, self._method, self._read = run, method, PointReader(run)
        self._judgement = Judgement(1.0, 1.0)
        self._recoveries = REVIEW.recoveries * method.tunes_rho  # that are left
        self.retuned: WarmStart | None = None  # the last answer, with a ρ that the test needs
        self._smaller: SmallerGap | None = None
        self.forget()

    def forget(self) -> None:
        """The parties of a masked run have lost their vectors."""
        self._test: OptimalityTest | None = None
        self._diagnosis: Diagnosis | None = None
        self._last: Measured | None = None
        self.best: Measured | None = None  # None while the method judges its own rounds
        self._least = self._least_tested = np.inf

    async def measure(self, found: Point | Answer) -> Progress:
        run, self.retuned = self._run, None
        self._test = test = self._test or OptimalityTest(run, self._method.tunes_rho)
        test.smaller = self._smaller
        answer = found if isinstance(found, Answer) else self._read(found)
        last = Measured(answer, await summarise(run.layout, answer), run.round)
        judged, due = await test.screen(answer, last.summary)
        self._keep(last, judged, tested=False)
        if due:
            if not answer.exact or run.accuracy > run.tol / 10:
                last = await self._ask_in_full(last)
            judged = await test.test(last.answer, last.summary)
            if judged.status == Status.OPTIMAL and not await self._stands(last):
                judged = Judgement(1.0, 1.0)
            self._keep(last, judged, tested=True)
        if judged.retuning:
            if (judged.retuning.weights < run.least_weights).any():
                run.least_weights = 0.0
            self.retuned = self._start_from(last, judged.retuning)
        ending = judged.status, judged.message
        return Progress(
            judged.primal, judged.dual, *ending, gap=judged.gap, inaccurate=judged.inaccurate
        )

    def goes_on_from(self, total_cost: float, rounds_left: float) -> bool:
        """Once, if an optimum's gap is large beside its total cost, and there is room to try."""
        run, judged = self._run, self._judgement
        wanted = max(run.tol, CERTIFICATE.coarsest) * abs(total_cost)
        more = int(min(run.round + CERTIFICATE.settling_rounds, rounds_left / 2))
        may = self._method.tunes_rho and not (self._smaller or judged.inaccurate)
        if not (may and judged.saving and more > 1):
            return False
        if (judged.gap or 0.0) <= max(wanted, CERTIFICATE.least_total * run.tol * judged.saving):
            return False
        self._smaller = SmallerGap(wanted, run.round + more)
        return True

    def _keep(self, last: Measured, judged: Judgement, tested: bool) -> None:
        """A test knows better than any summary before it. Of two that are alike, the later wins."""
        self._last, self._judgement = last, judged
        self._run.violation = min(last.summary.violation / (last.summary.size + TINY), 1.0)
        self._run.lean = lean = self._test.lean if self._test else 1.0
        self._run.imbalance = lean * (last.summary.primal + TINY) / (last.summary.dual + TINY)
        merit = max(judged.worst, self._run.violation)
        if tested:
            self._least = self._least_tested = min(merit, self._least_tested)
        self._least = min(merit, self._least)
        if merit <= REVIEW.alike * self._least or judged.status or not self._method.tunes_rho:
            self.best = last

    async def _ask_in_full(self, rough: Measured) -> Measured:
        """Only a plain question, answered in full, proves anything."""
        run, answer, question = self._run, rough.answer, rough.answer.question
        if not answer.exact:
            prices = consistent_prices(run.space, answer, rough.summary)
            shift = run.space.local(ops.solve, question.metric, prices)
            question = Question(answer.values + shift, question.metric)
        run.accuracy, run.round = 0.0, run.round + 1
        values = await run.answer(question.target, question.metric)
        answer = Answer(run.space, question, values, answer.weights, rough.summary.centre)
        return Measured(answer, await summarise(run.layout, answer), run.round)

    async def _stands(self, tested: Measured) -> bool:
        """Blocks that have not kept the answer will be asked again, and must give the same."""
        run, answer, summary = self._run, tested.answer, tested.summary
        if run.can_restore(tested.number, cut_short=False):
            return True
        change = await run.probe(answer.question.target, answer.question.metric) - answer.values
        squared = await run.space.total(ops.squared_norm, change, answer.weights.values)
        allowed = (
            run.tol * summary.price_norm + PRECISION.most_roundings * EPSILON * summary.value_norm
        )
        return bool(squared <= (allowed + CERTIFICATE.resolved * summary.error) ** 2)

    def _start_from(self, start: Measured, retuning: Retuning) -> WarmStart:
        space, layout = self._run.space, self._run.layout
        weights, released = retuning.weights, retuning.released
        kept = np.ones(layout.rows) if released is None else 1.0 * ~released
        prices = space.scale(consistent_prices(space, start.answer, start.summary), kept)
        centre = np.where(layout.agree, 1.0, kept) * start.summary.centre
        return WarmStart(start.answer.values, prices, space.spread(weights), weights, centre)

    def recovery(self) -> WarmStart | None:
        """Where to go on from if tuning has led to a question that a block cannot answer."""
        if not (self.best and self._recoveries):
            return None
        self._recoveries -= 1
        return self._start_from(self.best, Retuning(self.best.answer.weights.by_row))

    async def diagnose(self) -> None:
        assert self._last
        run, method, judged = self._run, self._method, self._judgement
        self._diagnosis = self._diagnosis or Diagnosis(run, method)
        await self._diagnosis.review(self._last.answer, self._last.summary, judged)
        run.residual = judged.worst
        if method.inexact:
            run.accuracy = min(REVIEW.roughest, REVIEW.roughness * run.residual)

    def resumption(self) -> Resumption | None:
        """Each row's price or agreed value, as of the best round."""
        if not (best := self.best):
            return None
        return Resumption(self._run.layout, None, best.answer.weights.by_row, best.summary.centre)

    def remarks(self) -> str:
        """What a run that ends without a verdict adds to its message."""
        earlier = " The answer is the best round's, not the last's." * (self.best is not self._last)
        return earlier + (self._diagnosis.suspicion if self._diagnosis else "")
