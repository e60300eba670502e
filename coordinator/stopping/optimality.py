"""The decision that an answer is optimal. With S what the blocks save at half their prices:

    violation ≤ tol × size     in each coupling
    mismatch  ≤ tol × price    in the norm of ρ
    gap       ≤ tol × S

The second is known in every round. Once it holds, `certificate.py` measures the others.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Numerical, Status
from coblock.coordinator.stopping.certificate import Certificate
from coblock.coordinator.stopping.precision import Precision
from coblock.coordinator.stopping.probes import Descent
from coblock.coordinator.stopping.residuals import EPSILON, TINY, RowNorms, Summary, row_norms
from coblock.coordinator.stopping.retuning import Retuning, factor_when_stuck, softer
from coblock.coordinator.stopping.settings import CERTIFICATE, PRECISION, PUSHES, RETUNING
from coblock.coordinator.stopping.without_prices import (
    are_at_rest,
    first_descent,
    is_for_nothing,
    saving_without_prices,
)
from coblock.protocols.arrays import Floats


@dataclass(frozen=True)
class Judgement:
    primal: float
    dual: float
    status: Status | None = None
    message: str = ""
    gap: float | None = None
    inaccurate: bool = False
    retuning: Retuning | None = None
    saving: float = 0.0

    @property
    def worst(self) -> float:
        return max(self.primal, self.dual)


@dataclass(frozen=True)
class SmallerGap:
    """What a run that has passed goes on for, as its total cost is far less than its saving."""

    gap: float
    last_round: int  # after which `tol` of the saving is enough again


class OptimalityTest:
    def __init__(self, run: Run, tunes_rho: bool) -> None:
        self.smaller: SmallerGap | None = None
        self._run, self._precision = run, Precision(run)
        self._retunings = RETUNING.most * tunes_rho  # that are left
        self._patience = RETUNING.idle_rounds if tunes_rho else np.inf
        self._rounds = self._next_test = self._failures = self._in_vain = 0
        self._recent: deque[float] = deque(maxlen=CERTIFICATE.spare_rounds)
        self._next_push = 0.0
        self._correction = 1.0  # by which the last test was worse than its round's summary
        self.lean = 1.0  # and by which it was more so in the primal residual than in the dual
        self._dual = 0.0

    async def screen(self, answer: Answer, summary: Summary) -> tuple[Judgement, bool]:
        """The residuals as the summary has them, and whether the full test is due."""
        self._rounds += 1
        tol, precision = self._run.tol, self._precision
        await precision.watch(answer, summary)
        scale = max(summary.price_norm, summary.error, precision.reach / tol, TINY)
        self._screened, factor = max(summary.primal, summary.dual) / scale, self._correction / scale
        found = Judgement(min(summary.primal * factor, 1.0), min(summary.dual * factor, 1.0))
        close = self._screened <= tol or precision.near
        if self._rounds > (1 + CERTIFICATE.pause_share) * self._next_test:  # it is out of date
            self.lean = 1.0
        if precision.drifting or (not close and precision.idle >= self._patience):
            self._patience *= 1 if precision.drifting else 2
            with suppress(Numerical):
                found = await self._unstick(answer, summary) or found
        # A test costs a few rounds, so after a failure the next waits until it is likely to pass.
        likely = found.worst <= tol or self._rounds >= self._next_test
        # While the error plunges, two more digits cost only a few rounds.
        self._recent.append(self._screened)
        plunging = self._screened * CERTIFICATE.spare < self._recent[0]
        if plunging and self._rounds > CERTIFICATE.spare_from and not precision.near:
            likely = found.worst * CERTIFICATE.spare <= tol
        return found, close and likely and not found.retuning

    async def _unstick(self, answer: Answer, summary: Summary) -> Judgement | None:
        if not self._retunings:
            return None
        precision, certificate = self._precision, await self._certificate(answer, summary)
        blur = precision.blur(answer, certificate.rows)
        unpriced = summary.price_norm < RETUNING.unpriced * summary.error
        if unpriced and await are_at_rest(certificate, precision.noise, blur):
            # Only the couplings are left to meet, and under a softer ρ the blocks' noise prevails.
            stiffer = self._scaled(answer, RETUNING.factor)
            self._run.least_weights = RETUNING.factor * answer.weights.by_row
            return stiffer
        if precision.drifting:
            return self._scaled(answer, 1 / RETUNING.factor)
        return self._scaled(answer, await factor_when_stuck(certificate, precision, self.lean))

    async def test(self, answer: Answer, summary: Summary) -> Judgement:
        try:
            found = await self._judge(await self._certificate(answer, summary))
        except Numerical:
            found = Judgement(1.0, 1.0)
        self._failures += 1
        if found.saving and not (found.status or found.retuning or self.smaller):
            found = self._anew(answer) or found
        pause = min(2**self._failures, CERTIFICATE.pause_share * self._rounds)
        self._next_test = self._rounds + 1 + int(pause)
        self._correction = max(1.0, found.worst / max(self._screened, TINY))
        if found.retuning:
            self._correction, self.lean, self._precision = 1.0, 1.0, Precision(self._run)
        elif found.saving:
            # The gap is measured only where the violation passes, so the last such test counts.
            self._dual = found.dual if found.primal <= self._run.tol else self._dual
            dual = max(found.dual, self._dual) * summary.primal
            self.lean = max(1.0, found.primal * summary.dual / (dual + TINY))
        return found

    def _anew(self, answer: Answer) -> Judgement | None:
        """Once, from the values alone, if the test goes on failing long after the errors are gone.

        Prices that limits alone bear can pile up, and then magnify the blocks' own errors.
        """
        if self._precision.reached or self._screened * CERTIFICATE.spare > self._run.tol:
            return None
        self._in_vain += 1
        if self._in_vain != RETUNING.in_vain or not self._retunings:
            return None
        weights = answer.weights.by_row
        return Judgement(1.0, 1.0, retuning=Retuning(weights, weights > 0))

    async def _judge(self, certificate: Certificate) -> Judgement:
        tol, precision = self._run.tol, self._precision
        answer, summary, rows = certificate.answer, certificate.summary, certificate.rows
        blur = precision.blur(answer, rows)
        blurred = certificate.worth(blur)
        saving = 0.0
        if summary.price_norm > CERTIFICATE.resolved * (summary.error + precision.noise):
            saving = await certificate.saving()
            if precision.reached and saving <= CERTIFICATE.resolved * blurred:
                saving = await saving_without_prices(certificate)
        violation = certificate.violation(PRECISION.least_roundings * blur, saving)
        gap = await certificate.violation_worth() + blurred
        bound = summary.primal * summary.price_norm / CERTIFICATE.orthogonality
        primal = max(violation, max(gap, bound) / (saving + TINY))
        price = max(saving**0.5, CERTIFICATE.least_price * summary.price_norm)
        dual, descent, scale = summary.dual / (price + TINY), None, saving
        wanted = max(tol, CERTIFICATE.coarsest) if precision.reached else tol
        if saving and primal <= wanted:
            rest, descent = await certificate.gap(saving, wanted * saving)
            if (smaller := self.smaller) and self._run.round < smaller.last_round:
                least = max(smaller.gap / tol, CERTIFICATE.least_total * saving)
                scale = saving if precision.reached else min(saving, least)
            primal, dual, gap = max(primal, gap / scale), max(dual, rest / scale), gap + rest
            # A warm start that passes at once has been waited for already.
            passing = dual <= tol and self._rounds > 1 and not precision.reached
            real = summary.dual > PRECISION.most_roundings * EPSILON * summary.price_norm
            if passing and real and certificate.is_unresisted(descent):
                dual = max(dual, CERTIFICATE.spare * tol)
                if precision.idle >= CERTIFICATE.unresisted_rounds:  # ρ holds them in a valley
                    return self._scaled(answer, 1 / RETUNING.factor) or Judgement(primal, dual)
        found = Judgement(min(primal, 1.0), min(dual, 1.0), saving=saving)
        if descent and found.worst <= tol:
            message = f"Converged: the residuals and the duality gap are within {tol:g}."
            return replace(found, status=Status.OPTIMAL, message=message, gap=gap)
        # The last digits of a violation that is no rounding of the values need a stiffer ρ.
        pressing = scale < saving or (precision.exhausted and gap > CERTIFICATE.resolved * blurred)
        if descent and pressing and primal > max(tol, RETUNING.lopsided * dual):
            factor = min((primal / (dual + TINY)) ** 0.5, RETUNING.factor)
            if stiffer := self._scaled(answer, factor):
                return stiffer
        if descent and found.worst <= wanted and precision.exhausted:
            message = f"Converged to {found.worst:.0e}, where precision runs out. {_limit(rows)}."
            return replace(found, status=Status.OPTIMAL, message=message, gap=gap, inaccurate=True)

        return await self._at_rounding(
            certificate, replace(found, gap=gap), saving, violation, descent
        )

    async def _at_rounding(
        self,
        certificate: Certificate,
        found: Judgement,
        saving: float,
        violation: float,
        descent: Descent | None,
    ) -> Judgement:
        """What becomes of an answer that has failed, if its errors are no more than rounding."""
        tol, precision = self._run.tol, self._precision
        answer, rows = certificate.answer, certificate.rows
        blur = precision.blur(answer, rows)
        # Under a ρ far too small, a row is lost in the rounding of the targets, or of other rows.
        lost = rows.violation > PRECISION.most_roundings * blur
        factors = np.where(lost & precision.reached & (found.primal > tol), RETUNING.factor, 1.0)
        if stiffer := self._scaled(answer, factors):
            return stiffer
        # Without prices that the costs explain there is no saving, and no scale but rounding.
        missed = max(violation, certificate.own_violation(PRECISION.least_roundings * blur))
        if not descent and precision.near and missed <= tol * precision.margin:
            descent = await first_descent(certificate, precision.noise)
            foretold = descent and saving > CERTIFICATE.softening * descent.gain  # by the prices
            if descent and not foretold and self._rounds >= self._next_push:
                self._next_push = PUSHES.pause * self._rounds
                if await is_for_nothing(certificate, descent, precision.noise, blur):
                    descent = None
            if descent is None:
                message = "Converged: no block would move if all prices were zero."
                return Judgement(
                    violation, min(found.dual, tol), Status.OPTIMAL, message, found.gap
                )
        if descent and precision.reached and (lower := softer(certificate, descent, saving)):
            return Judgement(1.0, 1.0, retuning=lower)
        if not precision.exhausted:
            return replace(found, gap=None)
        if retuned := self._scaled(answer, await factor_when_stuck(certificate, precision, 1.0)):
            return retuned
        message = (
            f"Precision runs out at a residual of {found.worst:.0e}. {_limit(rows)}: "
            "measure the coupled expressions from a nearer origin."
        )
        return replace(found, status=Status.STALLED, message=message)

    async def _certificate(self, answer: Answer, summary: Summary) -> Certificate:
        rows = await row_norms(self._run.space, answer, summary)
        return Certificate(self._run, answer, summary, rows)

    def _scaled(self, answer: Answer, factors: Floats | float) -> Judgement | None:
        if not self._retunings or np.all(factors == 1):
            return None
        self._retunings, self._precision, self.lean = self._retunings - 1, Precision(self._run), 1.0
        return Judgement(1.0, 1.0, retuning=Retuning(factors * answer.weights.by_row))


def _limit(rows: RowNorms) -> str:
    largest = rows.magnitude.max()
    return f"Doubles hold values near {largest:.1e} only to about {EPSILON * largest:.0e}"
