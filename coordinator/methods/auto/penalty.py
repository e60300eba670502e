"""How `auto` chooses its penalty, and when.

Between two answers a block's price changes by its Hessian times the change in its value. So

    ρ ≈ ‖Δ price‖ / ‖Δ value‖

over the recent rounds, as in the primal weight of PDLP (Applegate et al., 2021). Only changes
enter, so no origin matters, and no unit. The ratio is taken by coupling, then more gently by row
and by entry: one that holds still at a bound gets more, and one that slides on a linear cost less.

If that is slow and the blocks are small, each gets a full matrix (`protocols/entrywise/metric.py`).
Tunings grow rarer, so that the iteration has ever longer to converge in between.
"""

import numpy as np

from coblock.coordinator.methods.auto.projection import Groups
from coblock.coordinator.methods.auto.settings import FULL_METRIC, TUNING
from coblock.coordinator.run.answer import Answer, Weights
from coblock.coordinator.run.open import Run
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.metric import METRIC, Metric
from coblock.protocols.events import warn

_TYING = (
    "This masked run is slow, so its penalty now ties rows that different parties share. Those "
    "totals show how a party's rows respond to each other. The method option tie_all_rows=false "
    "forbids that."
)


class Tuning:
    """Watches the answers, and now and then proposes a better metric."""

    def __init__(
        self,
        run: Run,
        weights: Weights,
        metric: Metric,
        warm: bool,
        tie_all: bool | None,
        diagonal: bool,
    ) -> None:
        self._run, self._space = run, run.space
        self.weights, self.metric = weights, metric
        self.groups: Groups | None = None  # while the metric has full blocks
        self._possible = None if diagonal else _groups(run, bool(tie_all))
        may_tie = tie_all is None and np.ptp(run.tieable_rows())
        self._tied = _groups(run, True) if may_tie else None  # held in reserve
        self.has_tied = False
        terms = int((np.diff(run.layout.starts) ** 2).sum())
        self._first_full = TUNING.opening_rounds + terms // FULL_METRIC.terms_a_round
        self._rounds, self._due = 0, TUNING.first_warm_round if warm else TUNING.first_round
        self._last: Answer | None = None
        self._movement: ops.Movement | None = None
        self._gaps: list[float] = []  # at each fit of the full matrices
        self._imbalances: list[float] = []  # of the rounds since the last tuning
        self._first_step = 0.0  # its length, since the last tuning
        self._heading = 0  # of the last change, if it was as large as allowed
        self._progress = (0, np.inf)  # the round and the residual at the last tuning

    def observe(self, answer: Answer) -> None:
        """Ask for the totals that `review` needs."""
        self._rounds += 1
        self._imbalances.append(self._run.imbalance)
        if last := self._last:
            self._moves = answer.values - last.values, answer.prices - last.prices
            by_kind = zip(self._moves, (self.weights.values, self.weights.prices), strict=True)
            self._lengths = [self._space.total(ops.squared_norm, *pair) for pair in by_kind]

    async def review(self, answer: Answer, step_length: float) -> bool:
        """Take in an answer that was kept. True if the metric has changed."""
        space, last, self._last = self._space, self._last, answer
        if last is None:
            self._since = answer.values, answer.prices  # at the last tuning
            return False
        if self._movement is None:
            self._movement = space.local(ops.no_movement, answer.values)
        noise = (
            TUNING.noise**2 * (await answer.squared_values + await answer.squared_prices) + 1e-300
        )
        whole = sum([await length for length in self._lengths]) + noise
        space.local(ops.record, self._movement, self.metric, *self._moves, float(1 / whole))
        self._first_step = self._first_step or step_length
        if self._rounds < self._due:
            return False

        self._due = self._rounds + max(2, int(TUNING.interval * self._rounds))
        needed = self._rounds_needed(self._run.residual)
        plunging = step_length < FULL_METRIC.plunge * self._first_step
        self._first_step = step_length if plunging else 0.0
        if self.groups and (
            plunging or needed <= FULL_METRIC.window
        ):  # a new fit would only disturb it
            self._due = self._rounds + FULL_METRIC.window
            return False
        movement, self._movement = self._movement, None
        imbalance, self._imbalances = float(np.exp(np.mean(np.log(self._imbalances)))), []
        weights, metric = await self._diagonal(answer, movement, noise, imbalance)
        gap, was_full = step_length * await self._price_norm(answer), bool(self.groups)
        if was_full and imbalance > FULL_METRIC.lopsided * self._run.lean:
            self._pause_full()
        if self._wants_full(needed, gap):
            # The barrier's weight is the duality gap of an entry, as in an interior-point method.
            smoothing = max(gap, FULL_METRIC.least_smoothing * max(self._gaps, default=0.0))
            metric = await self._full(answer, weights, metric, smoothing / self._run.layout.entries)
        # Any change costs the acceleration its memory.
        if not (was_full or self.groups or await space.total(ops.change, metric, self.metric)):
            return False
        self.weights, self.metric = weights, metric
        return True

    async def _price_norm(self, answer: Answer) -> float:
        """In the metric. Times the step's length it estimates the duality gap, unless a price lies
        where a cost is linear and the metric next to nothing. So the turnover bounds it."""
        space = self._space
        white = space.local(ops.whiten, self.metric, answer.question.target - answer.values)
        squared = space.total(ops.inner, white, white)
        values, prices = (space.by_row(ops.squares, v) for v in (answer.values, answer.prices))
        return float(np.sqrt(min(await squared, np.sqrt(await values * await prices).sum())))

    async def _diagonal(
        self, answer: Answer, movement: ops.Movement, noise: float, imbalance: float
    ) -> tuple[Weights, Metric]:
        space, layout, unit = self._space, self._run.layout, self.weights.unit
        opening, since = self._rounds < TUNING.opening_rounds, self._since
        # Full matrices are bounded about the weights. If those followed the latest moves of a run
        # that is converging, a softer bound would bring longer moves, and they a softer one still.
        if not self._gaps or self._gaps[-1] > FULL_METRIC.converging * max(self._gaps):
            self._since = answer.values, answer.prices
        # The level follows the net moves, in which a drift outweighs what swings to and fro.
        net = [space.by_row(ops.squares, answer.values - since[0])]
        net += [space.by_row(ops.squares, answer.prices - since[1])]
        moved, squares = space.by_row(ops.moved, movement), space.by_row(ops.squares, answer.values)

        def by_coupling(by_row: Floats) -> Floats:
            return np.add.reduceat(by_row, layout.firsts)[layout.coupling]

        values, prices = await net[0] * self.weights.by_row, await net[1] / self.weights.by_row
        least = TUNING.negligible * (values + prices).sum() / len(layout.spans) + noise
        ratio = (by_coupling(prices) + least) / (by_coupling(values) + least)
        level = ratio ** (0.5 if opening or self._heading else 0.5 * TUNING.damping)
        if not opening and not self.groups:
            factor = imbalance**TUNING.balancing
            level *= np.clip(factor, 1 / TUNING.late_change, TUNING.late_change)
        late = max(self._run.residual, self._run.violation) < TUNING.late
        most = TUNING.late_change if late else TUNING.largest_change
        level = np.clip(level, 1 / most, most)
        # Prices that stay mostly error only follow ρ, and would lead it down without end.
        unmet = self._run.residual * min(self._run.imbalance / TUNING.leaning, 1.0)
        if self._rounds > TUNING.unpriced_round and unmet > TUNING.unpriced:
            level = np.maximum(level, 1.0)
        # On a limit with slack, a block's price is only what ρ holds it back with.
        slack = ~layout.agree & (layout.lower < layout.upper) & (answer.near == 0)
        level = np.where(by_coupling(1.0 * ~slack) > 0, level, np.minimum(level, 1.0))
        self._hurry(level)
        # A stiffer ρ would turn the rounding of the row's values into an error of its price.
        blur = np.finfo(float).eps / (TUNING.rounding * self._run.tol)
        ceiling = await answer.squared_prices / (layout.rows * blur**2 * await squares + 1e-150)
        ceiling = np.maximum(np.sqrt(ceiling * self.weights.by_row), self.weights.by_row)
        if opening:
            by_row = np.minimum(self.weights.by_row * level, ceiling)
            by_row = np.maximum(by_row, self._run.least_weights)
            weights = Weights(space, _in_range(by_row, unit), unit)
            same = space.spread(np.ones(layout.rows))
            still = space.local(ops.no_movement, same)
            return weights, space.local(ops.retune, self.metric, still, weights.values, same, same)

        in_value, in_price = (await moved).T
        least_moved = (
            TUNING.least_movement
            * (by_coupling(in_value + in_price) + TUNING.negligible)
            / by_coupling(layout.sharers)
        )
        own = (
            (in_price + least_moved * layout.sharers) / (in_value + least_moved * layout.sharers)
        ) ** 0.25
        if self.groups:  # the weights then only bound the matrices, so they can follow at once
            least = TUNING.negligible * by_coupling(values + prices) / layout.rows + noise
            own = ((prices + least) / (values + least)) ** 0.25
            own **= not late  # rows that are slack or pinned would drift apart without end
        typical = np.exp(by_coupling(np.log(own)) / by_coupling(np.ones(layout.rows)))
        by_row = np.minimum(self.weights.by_row * level * own / typical, ceiling)
        by_row = np.maximum(by_row, self._run.least_weights)
        weights = Weights(space, _in_range(by_row, unit), unit)
        given = weights.values, space.spread(own), space.spread(least_moved)
        return weights, space.local(ops.retune, self.metric, movement, *given)

    def _hurry(self, level: Floats) -> None:
        """A ρ that is far off is corrected again at once, for as long as it heads one way."""
        far = TUNING.hurried
        heading = int(level.max() > far) - int(level.min() < 1 / far)
        self._heading = 0 if heading == -self._heading or self.groups else heading
        if self._heading and self._rounds < TUNING.hurried_rounds:
            self._due = self._rounds + 2

    def _rounds_needed(self, residual: float) -> float:
        """To reach `tol`, at the rate since the last call."""
        (then, earlier), self._progress = self._progress, (self._rounds, residual)
        if not 0 < residual < earlier:
            return np.inf if residual else 0.0
        fall = np.log(earlier / residual) / (self._rounds - then)
        return float(np.log(residual / self._run.tol) / fall)

    def _wants_full(self, needed: float, gap: float) -> bool:
        if self.groups:
            self._gaps.append(gap)
            since_peak = self._gaps[int(np.argmax(self._gaps)) :]
            earlier_least = min(since_peak[: -FULL_METRIC.idle_fits], default=np.inf)
            progress = gap > 0 and min(since_peak[-FULL_METRIC.idle_fits :]) < earlier_least / 2
            if self._tied and (not progress or len(self._gaps) >= FULL_METRIC.untied_fits):
                self._possible, self._tied, self._gaps = self._tied, None, []
                self.has_tied = True
                warn("tying", _TYING)
                return True
            if progress:
                return True
            self._pause_full()
        heading = self._heading or self._run.lean > TUNING.hurried
        ready = self._possible and not heading and self._rounds >= self._first_full
        return bool(ready) and needed > FULL_METRIC.patience

    def _pause_full(self) -> None:
        self.groups, self._gaps, self._first_full = None, [], 3 * self._rounds // 2

    async def _full(
        self, answer: Answer, weights: Weights, diagonal: Metric, smoothing: float
    ) -> Metric:
        assert self._possible
        space, asked = self._space, answer.question
        jacobians = await self._run.jacobians(asked.target, asked.metric, smoothing)
        centre = weights.by_row * await self._share_within_digits(answer, weights)
        given = jacobians, space.spread(self._possible.label), space.spread(centre)
        metric = space.local(ops.refit, diagonal, asked.metric, *given)
        if await space.total(ops.full_blocks, metric):
            self.groups = self._possible
            self._due = self._rounds + max(
                FULL_METRIC.window, int(FULL_METRIC.window_share * self._rounds)
            )
        else:
            self._possible = None
        return metric

    async def _share_within_digits(self, answer: Answer, weights: Weights) -> float:
        """Of the weights, so that the stiffest matrix does not turn the rounding of large values
        into an error of the prices."""
        ratio = np.sqrt(await answer.squared_prices / (await answer.squared_values + 1e-300))
        ratio *= np.exp(np.mean(np.log(answer.weights.by_row / weights.by_row)))
        rounding = METRIC.stiffest * np.finfo(float).eps
        allowed = FULL_METRIC.rounding * self._run.tol * ratio
        return float(np.clip(allowed / rounding, FULL_METRIC.least_share, 1.0))


def _in_range(by_row: Floats, unit: Floats) -> Floats:
    return np.clip(by_row * unit**2, 1 / TUNING.widest, TUNING.widest) / unit**2


def _groups(run: Run, tie_all: bool) -> Groups | None:
    """None if full matrices would be too large to pay."""
    layout = run.layout
    if not 1 < np.diff(layout.starts).max() <= FULL_METRIC.most_block_entries:
        return None
    groups = Groups.of(2 * run.tieable_rows() * (not tie_all) + layout.agree)
    rows = int(groups.column.max()) + 1
    return (
        groups
        if rows <= FULL_METRIC.most_group_rows and rows * layout.entries <= FULL_METRIC.most_terms
        else None
    )
