"""The driver's handling of methods that answer with a `Point`: measure, diagnose, report."""

from dataclasses import replace
from typing import Any

import numpy as np

from coblock.coordinator.couplings import Agree
from coblock.coordinator.diagnosis import Diagnosis
from coblock.coordinator.faint_costs import find_slip, limits_alone_set_prices
from coblock.coordinator.method import Method, Progress, WarmStart
from coblock.coordinator.residuals import Gauge, Peaks, Reading
from coblock.coordinator.result import Result, Resumption
from coblock.coordinator.run import Point, Run
from coblock.coordinator.status import Status
from coblock.protocols.arrays import Floats
from coblock.protocols.errors import InputError


class Judge:
    def __init__(self, run: Run, method: Method[Any]) -> None:
        self._run, self._method = run, method
        self._last: tuple[Point, Reading] | None = None
        self._asked = -1  # `run.questions` when the blocks last stood at that point
        self.peaks: Peaks | None = None
        self.looser: WarmStart | None = None  # the last point, with a ρ that lets the costs show

    @property
    def idle(self) -> bool:
        """The method has judged its own rounds so far."""
        return self._last is None

    def recall(self, peaks: Peaks | None) -> None:
        self.peaks = peaks

    def warm(self, start: Result | None) -> WarmStart | None:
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
            self._gauge = Gauge(run.layout, run.tol, self.peaks)
            self._diagnosis = Diagnosis(
                run, self._gauge, self._method.name, self._method.guaranteed
            )
        reading = self._gauge.read(point)
        if reading.optimal and (not point.exact or run.accuracy > run.tol):
            # Only a plain question, answered in full, proves anything.
            run.accuracy = 0.0
            prices = self._gauge.entry_prices(point, reading)
            point = await run.point(point.values + prices / point.rho, point.rho)
            reading = self._gauge.read(point)
        self._asked, self.looser = run.questions, None
        if reading.optimal:
            reading = await self._test_for_faint_costs(point, reading)
        self._last, self.peaks = (point, reading), self._gauge.peaks
        if not reading.optimal:
            return Progress(reading.primal, reading.dual)
        message = f"Converged: both residuals are within {run.tol:g}."
        return Progress(reading.primal, reading.dual, Status.OPTIMAL, message)

    async def _test_for_faint_costs(self, point: Point, reading: Reading) -> Reading:
        priceless = reading.priceless
        if self._method.tunes_rho and not priceless.all():
            priceless = priceless | await limits_alone_set_prices(self._run, point)
        if not priceless.any():
            return reading
        scale = self._gauge.doubted(point, priceless)
        if not (scale.any() and (slip := await find_slip(self._run, point, scale))):
            return reading
        prices = np.where(scale > 0, 0.0, self._gauge.entry_prices(point, reading))
        self.looser = WarmStart(point.values, prices, slip.rho)
        return replace(reading, optimal=False, dual=min(slip.distance, 1.0))

    async def diagnose(self) -> None:
        assert self._last
        point, reading = self._last
        await self._diagnosis.review(point, reading)
        if self._method.inexact:
            self._run.accuracy = min(1e-6, 1e-4 * max(reading.primal, reading.dual))

    async def restore(self, cut_short: bool) -> Floats | None:
        """Bring the blocks back to the last point if they have left it, and return its prices."""
        if self._last is None:
            return None
        point, reading = self._last
        if cut_short or self._run.restarts or self._asked != self._run.questions:
            self._run.accuracy = 0.0
            await self._run.prox(point.target, point.rho)
        return self._gauge.entry_prices(point, reading)

    def report(self, result: Result) -> None:
        if self._last is None:
            return
        (point, reading), layout = self._last, self._run.layout
        prices = self._gauge.entry_prices(point, reading)
        for name, shares in layout.shares.items():
            result.values[name] = {block: span.of(point.values) for block, span in shares.items()}
            if isinstance(layout.couplings[name], Agree):
                result.prices[name] = {b: span.of(prices) for b, span in shares.items()}
            else:
                result.prices[name] = layout.spans[name].of(reading.row_prices)
        warm = WarmStart(point.values.copy(), prices.copy(), point.rho)
        result._resumption = Resumption(layout, warm, self._gauge.peaks)
