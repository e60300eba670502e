"""The driver's handling of methods that answer with a `Point`: measure, diagnose, report."""

from dataclasses import replace
from typing import Any

import numpy as np

from coblock.coordinator.method import Method, Progress, WarmStart
from coblock.coordinator.problem.couplings import Agree
from coblock.coordinator.result import Peaks, Resumption, RunResult
from coblock.coordinator.run import Point, Run
from coblock.coordinator.status import Status
from coblock.coordinator.stopping.diagnosis import Diagnosis
from coblock.coordinator.stopping.faint_costs import find_hidden_step, limits_alone_set_prices
from coblock.coordinator.stopping.residuals import Residuals, ResidualTest
from coblock.protocols.arrays import Floats
from coblock.protocols.errors import InputError


class Termination:
    def __init__(self, run: Run, method: Method[Any]) -> None:
        self._run, self._method = run, method
        self._last: tuple[Point, Residuals] | None = None
        self._asked = -1  # `run.questions` when the blocks last stood at that point
        self.peaks: Peaks | None = None
        self.looser: WarmStart | None = None  # the last point, with a ρ that lets the costs show

    @property
    def idle(self) -> bool:
        """The method has judged its own rounds so far."""
        return self._last is None

    def recall(self, peaks: Peaks | None) -> None:
        self.peaks = peaks

    def warm(self, start: RunResult | None) -> WarmStart | None:
        earlier = start._resumption if start else None
        if earlier is None:
            return None
        old, new = earlier.layout, self._run.layout
        if old.blocks != new.blocks or not np.array_equal(old.row, new.row):
            raise InputError("start is the result of a problem with other blocks or couplings.")
        self.peaks = earlier.peaks
        return earlier.warm

    async def measure(self, point: Point) -> Progress:
        run = self._run
        if self._last is None:
            self._residual_test = ResidualTest(run.layout, run.tol, self.peaks)
            self._diagnosis = Diagnosis(
                run, self._residual_test, self._method.name, self._method.guaranteed
            )
        residuals = self._residual_test.read(point)
        if residuals.optimal and (not point.exact or run.accuracy > run.tol):
            # Only a plain question, answered in full, proves anything.
            run.accuracy = 0.0
            prices = self._residual_test.entry_prices(point, residuals)
            point = await run.point(point.values + prices / point.rho, point.rho)
            residuals = self._residual_test.read(point)
        self._asked, self.looser = run.questions, None
        if residuals.optimal:
            residuals = await self._test_for_faint_costs(point, residuals)
        self._last, self.peaks = (point, residuals), self._residual_test.peaks
        if not residuals.optimal:
            return Progress(residuals.primal, residuals.dual)
        message = f"Converged: both residuals are within {run.tol:g}."
        return Progress(residuals.primal, residuals.dual, Status.OPTIMAL, message)

    async def _test_for_faint_costs(self, point: Point, residuals: Residuals) -> Residuals:
        zero_price = residuals.zero_price
        if self._method.tunes_rho and not zero_price.all():
            zero_price = zero_price | await limits_alone_set_prices(self._run, point)
        if not zero_price.any():
            return residuals
        scale = self._residual_test.zero_price_sizes(point, zero_price)
        if not (scale.any() and (hidden := await find_hidden_step(self._run, point, scale))):
            return residuals
        prices = np.where(scale > 0, 0.0, self._residual_test.entry_prices(point, residuals))
        self.looser = WarmStart(point.values, prices, hidden.rho)
        return replace(residuals, optimal=False, dual=min(hidden.distance, 1.0))

    async def diagnose(self) -> None:
        assert self._last
        point, residuals = self._last
        await self._diagnosis.review(point, residuals)
        if self._method.inexact:
            self._run.accuracy = min(1e-6, 1e-4 * max(residuals.primal, residuals.dual))

    async def restore(self, cut_short: bool) -> Floats | None:
        """Bring the blocks back to the last point if they have left it, and return its prices."""
        if self._last is None:
            return None
        point, residuals = self._last
        if cut_short or self._run.restarts or self._asked != self._run.questions:
            self._run.accuracy = 0.0
            await self._run.prox(point.target, point.rho)
        return self._residual_test.entry_prices(point, residuals)

    def report(self, result: RunResult) -> None:
        if self._last is None:
            return
        (point, residuals), layout = self._last, self._run.layout
        prices = self._residual_test.entry_prices(point, residuals)
        for name, shares in layout.shares.items():
            result.values[name] = {block: span.of(point.values) for block, span in shares.items()}
            if isinstance(layout.couplings[name], Agree):
                result.prices[name] = {b: span.of(prices) for b, span in shares.items()}
            else:
                result.prices[name] = layout.spans[name].of(residuals.row_prices)
        warm = WarmStart(point.values.copy(), prices.copy(), point.rho)
        result._resumption = Resumption(layout, warm, self._residual_test.peaks)
