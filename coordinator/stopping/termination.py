"""The driver's handling of methods whose rounds it judges: measure, diagnose, and hand over."""

from typing import Any

import numpy as np

from coblock.coordinator.method import Method, Progress, WarmStart
from coblock.coordinator.problem.couplings import Agree
from coblock.coordinator.result import Peaks, Resumption, RunResult
from coblock.coordinator.run.answer import Answer, PointReader, Question
from coblock.coordinator.run.open import Point, Run
from coblock.coordinator.stopping.diagnosis import Diagnosis
from coblock.coordinator.stopping.optimality import Finding, OptimalityTest
from coblock.coordinator.stopping.residuals import Summary, consistent_prices, summarise
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops


class Termination:
    def __init__(self, run: Run, method: Method[Any]) -> None:
        self._run, self._method, self._read = run, method, PointReader(run)
        self._last: tuple[Answer, Summary, int] | None = None  # and the blocks' number for it
        self._finding = Finding(1.0, 1.0)
        self._test: OptimalityTest | None = None
        self._diagnosis: Diagnosis | None = None
        self.peaks: Peaks | None = None
        self.retuned: WarmStart | None = None  # the last answer, with a ρ that the test needs

    @property
    def idle(self) -> bool:
        """The method has judged its own rounds so far."""
        return self._last is None

    def resumption(self) -> Resumption | None:
        """Each row's price or agreed value, as of the last round."""
        if not self._last:
            return None
        answer, summary, _ = self._last
        return Resumption(self._run.layout, None, answer.weights.by_row, summary.centre, None)

    def forget(self) -> None:
        """The parties of a masked run have lost their vectors."""
        self._last = self._test = self._diagnosis = None

    async def measure(self, found: Point | Answer) -> Progress:
        run, method, self.retuned = self._run, self._method, None
        self._test = test = self._test or OptimalityTest(run, method.tunes_rho, self.peaks)
        answer = found if isinstance(found, Answer) else self._read(found)
        summary = await summarise(run.layout, answer)
        self._last = answer, summary, run.round
        finding, due = await test.screen(answer, summary)
        if due:
            if not answer.exact or run.accuracy > run.tol / 10:
                answer, summary = await self._ask_in_full(answer, summary)
            finding = await test.test(answer, summary)
            self.peaks = test.peaks
        if finding.weights is not None:
            kept = np.ones(run.layout.rows) if finding.released is None else ~finding.released
            prices = run.space.scale(consistent_prices(run.space, answer, summary), 1.0 * kept)
            centre = np.where(run.layout.agree, 1.0, kept) * summary.centre
            rho = run.space.spread(finding.weights)
            self.retuned = WarmStart(answer.values, prices, rho, finding.weights, centre)
        self._finding = finding
        return Progress(
            finding.primal, finding.dual, finding.status, finding.message, gap=finding.gap
        )

    async def _ask_in_full(self, rough: Answer, summary: Summary) -> tuple[Answer, Summary]:
        """Only a plain question, answered in full, proves anything."""
        run, question = self._run, rough.question
        if not rough.exact:
            pull = run.space.local(
                ops.unweigh, question.metric, consistent_prices(run.space, rough, summary)
            )
            question = Question(rough.values + pull, question.metric)
        run.accuracy, run.round = 0.0, run.round + 1
        values = await run.answer(question.target, question.metric)
        answer = Answer(run.space, question, values, rough.weights, summary.centre)
        summary = await summarise(run.layout, answer)
        self._last = answer, summary, run.round
        return answer, summary

    async def diagnose(self) -> None:
        assert self._last
        run, method, finding = self._run, self._method, self._finding
        self._diagnosis = self._diagnosis or Diagnosis(run, method)
        await self._diagnosis.review(*self._last[:2], finding)
        run.residual = max(finding.primal, finding.dual)
        if method.inexact:
            run.accuracy = min(1e-6, 1e-4 * run.residual)

    async def settle(self, result: RunResult, solved: bool, cut_short: bool) -> None:
        """Bring the blocks back to the last answer, and give each its prices."""
        run, point, number = self._run, {}, 0
        if solved and self._last:
            answer, summary, number = self._last
            point = {
                "values": answer.values,
                "prices": consistent_prices(run.space, answer, summary),
            }
            self._report(result, {} if run.masked else point)
            if not run.can_restore(number, cut_short):
                await run.probe(answer.question.target, answer.question.metric)
                number = 0
        settlement = await run.close(result.status, solved, point, number)
        result.objective = settlement.objective
        result._receive(settlement.solutions)
        if point and settlement.by_entry:
            self._report(result, settlement.by_entry)

    def _report(self, result: RunResult, point: dict[str, Floats]) -> None:
        """`point` is empty where the entries stay with the parties."""
        assert self._last
        (answer, summary, _), layout = self._last, self._run.layout
        for name, shares in layout.shares.items():
            agree = isinstance(layout.couplings[name], Agree)
            if not agree:
                result.prices[name] = layout.spans[name].of(summary.centre.copy())
            if point:
                result.values[name] = {b: span.of(point["values"]) for b, span in shares.items()}
            if point and agree:
                result.prices[name] = {b: span.of(point["prices"]) for b, span in shares.items()}
        own = None
        if not self._run.masked:
            own = WarmStart(
                answer.values.copy(), point["prices"].copy(), answer.question.metric.rho
            )
        weights = answer.weights.by_row
        result._resumption = Resumption(layout, own, weights, summary.centre, self.peaks)
