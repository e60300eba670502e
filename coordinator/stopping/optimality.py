"""The decision that an answer is optimal, made as cheaply as it can be.

Each round's summary only screens. When it passes, the rows are judged one by one, against scales
that are measured there and then. A failed test corrects the screen by the factor that it was off.
"""

from dataclasses import dataclass

import numpy as np

from coblock.coordinator.result import Peaks
from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.status import Status
from coblock.coordinator.stopping.hidden_costs import limits_alone_set_prices, revealing_weights
from coblock.coordinator.stopping.precision import Precision
from coblock.coordinator.stopping.residuals import (
    EPSILON,
    TINY,
    RowErrors,
    Scales,
    Summary,
    Verdict,
    is_priced,
    judge,
    row_errors,
)
from coblock.coordinator.stopping.sensitivity import dual_gap, measure_scales
from coblock.protocols.arrays import Bools, Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.operations import Vector
from coblock.protocols.entrywise.products import dot

_REACH = 100.0  # the lengths may be so many times what the last three quarters of the run covered
_COARSEST = 1e-4  # residuals that rounding may excuse in an optimum
_NO_PRICE = 100.0  # errors, or roundings: a pull this small is none
_SCALES_LAST = 12  # rounds
_STIFFENING = 1e4


@dataclass(frozen=True)
class Finding:
    primal: float
    dual: float
    status: Status | None = None
    message: str = ""
    gap: float | None = None
    unpriced: bool = False
    weights: Floats | None = None  # a ρ by row that the run cannot end without
    released: Bools | None = None  # the rows whose prices mean nothing under that ρ


class OptimalityTest:
    def __init__(self, run: Run, tunes_rho: bool, peaks: Peaks | None) -> None:
        self._run, self._tunes_rho, self.peaks = run, tunes_rho, peaks
        self._inherited = peaks.size if peaks else np.zeros(run.layout.rows)
        self._precision = Precision(run, peaks)
        self._rounds = 0
        self._landmarks: list[Vector] = []  # the values at the last rounds 1, 2, 4, 8, ...
        # Those of an earlier solve show when it is worth measuring again.
        self._scales: Scales | None = None
        if peaks:
            self._scales = Scales(peaks.size, peaks.price, np.inf, peaks.size < 0, np.inf)
        self._measured = 0, np.inf  # the round, and the residual then
        self._correction = 1.0
        self._next_test = 0

    async def screen(self, answer: Answer, summary: Summary) -> tuple[Finding, bool]:
        """The residuals as the summary has them, and whether the full test is due."""
        self._rounds += 1
        if self._rounds.bit_count() == 1:
            self._landmarks = [*self._landmarks[-2:], answer.values]
        await self._precision.watch(answer, summary)
        tol, rounding = self._run.tol, self._precision.norm(answer, summary)
        scale = max(summary.pull, summary.error, rounding / tol, TINY)
        self._screened = max(summary.primal, summary.dual) / scale
        factor = self._correction / scale
        finding = Finding(min(summary.primal * factor, 1.0), min(summary.dual * factor, 1.0))
        due = self._screened <= tol and (
            self._screened * self._correction <= tol or self._rounds >= self._next_test
        )
        return finding, due

    async def test(self, answer: Answer, summary: Summary) -> Finding:
        precision = self._precision
        run, layout, weight = self._run, self._run.layout, answer.weights.by_row
        travel = run.space.total(
            ops.squared_norm, answer.values - self._landmarks[0], answer.weights.values
        )
        rows = await row_errors(run.space, answer, summary)
        rounding = self._precision.by_row(answer, summary, rows.magnitude)
        excused = rounding, weight * rounding + 16 * EPSILON * rows.price
        scales = self._scales
        if fresh := scales is None or self._is_stale(judge(layout, rows, scales, excused)):
            reach = _REACH * np.sqrt(await travel) + np.sqrt(dot(self._inherited**2, weight))
            scales = self._scales = await measure_scales(run, answer, summary, rows, reach)
        assert scales
        verdict, rounded = judge(layout, rows, scales), judge(layout, rows, scales, excused)
        if fresh:
            self._measured = self._rounds, rounded.worst
        self._next_test = self._rounds + max(3, self._rounds // 20)
        noise, passed = self._precision.norm(answer, summary), rounded.worst <= run.tol
        unpriced = passed and summary.pull <= _NO_PRICE * (
            summary.error + noise / precision.allowance
        )
        if passed and not unpriced:
            gain = await dual_gap(run, answer, summary, min(noise, summary.error))
            verdict, rounded = (v.with_gap(gain, scales.stake) for v in (verdict, rounded))
            passed = rounded.worst <= run.tol

        doubted = self._doubted(answer, rows, scales) & passed
        if unpriced or (
            (fresh or passed)
            and self._tunes_rho
            and (rows.violation <= _COARSEST * scales.length + rounding).all()
            and limits_alone_set_prices(scales.released, summary.pull)
        ):
            doubted = layout.count > 0
        if doubted.any():
            size = np.maximum(rows.size, rounding / _COARSEST)
            size = np.where(size > 0, size, answer.weights.unit)
            leeway = 10 * run.tol * scales.length + 100 * rounding + 1e-10 * size
            if (lower := await revealing_weights(run, answer, doubted, size, leeway)) is not None:
                self._scales, self._correction = None, 1.0
                return Finding(rounded.primal, 1.0, weights=lower, released=doubted)
        if not passed:
            self._correction = max(1.0, min(rounded.worst, 1.0) / max(self._screened, TINY))
            weights = self._stiffer(answer, rows, self._run.tol * scales.length + rounding)
            return Finding(min(rounded.primal, 1.0), min(rounded.dual, 1.0), weights=weights)
        self.peaks = Peaks(scales.length, scales.price, precision.least, precision.idle)
        return self._conclude(rows, scales, verdict, rounded, unpriced)

    def _is_stale(self, verdict: Verdict) -> bool:
        """Scales serve for some rounds. To end the run, they must be from close to its end."""
        when, residual = self._measured
        old = self._rounds >= when + max(_SCALES_LAST, when // 4)
        return old or (verdict.worst <= self._run.tol and residual > 10 * self._run.tol)

    def _stiffer(self, answer: Answer, rows: RowErrors, allowed: Floats) -> Floats | None:
        """Under a ρ far too small, the rounding of the targets drowns the values."""
        weight, layout = answer.weights.by_row, self._run.layout
        drowned = (allowed < rows.violation) & (
            rows.violation < 1e3 * EPSILON * rows.price / weight
        )
        if not (self._tunes_rho and drowned.any() and self._rounds < 1000):
            return None
        drowned = np.logical_or.reduceat(drowned, layout.firsts)[layout.coupling]
        self._scales, self._correction = None, 1.0
        return np.where(drowned, _STIFFENING, 1.0) * weight

    def _doubted(self, answer: Answer, rows: RowErrors, scales: Scales) -> Bools:
        """The rows without a price of their own, where one too small to see could matter."""
        tol, noise = self._run.tol, answer.weights.by_row * EPSILON * rows.magnitude
        matters = (rows.mismatch + noise) * rows.size >= 10 * tol * scales.stake
        return (
            ~is_priced(rows, noise, tol)
            & (matters | scales.unresisted)
            & (self._run.layout.count > 0)
        )

    def _conclude(
        self, rows: RowErrors, scales: Scales, verdict: Verdict, rounded: Verdict, unpriced: bool
    ) -> Finding:
        """Of an answer that is right but for rounding."""
        tol, root = self._run.tol, np.sqrt(self._run.layout.sharers)
        blur = EPSILON * rows.magnitude
        gap = verdict.gap + float(dot(root * rows.price, blur))
        achieved = gap / (3 * scales.stake + TINY)  # each of its three terms may be worth `tol`
        limit = (
            f"Doubles hold values near {rows.magnitude.max():.1e} only to about {blur.max():.0e}"
        )
        if achieved <= tol:
            message = f"Converged: both residuals are within {tol:g}."
            return Finding(rounded.primal, rounded.dual, Status.OPTIMAL, message, gap)
        if unpriced:
            message = f"Converged, with prices of zero to where precision runs out. {limit}."
        elif achieved <= _COARSEST:
            message = f"Converged to {achieved:.0e}, where precision runs out. {limit}."
        elif self._precision.exhausted:
            message = (
                f"Precision runs out at a residual of {min(achieved, 1):.0e}. {limit}: "
                "measure the coupled expressions from a nearer origin."
            )
            return Finding(
                min(verdict.primal, 1), min(verdict.dual, 1), Status.STALLED, message, gap
            )
        else:
            return Finding(min(achieved, 1.0), min(achieved, 1.0))
        return Finding(rounded.primal, rounded.dual, Status.OPTIMAL, message, gap, unpriced)
