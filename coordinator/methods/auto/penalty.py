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
from coblock.coordinator.run.answer import Answer, Weights
from coblock.coordinator.run.open import Run
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.metric import Metric
from coblock.protocols.events import warn

_OPENING_ROUNDS = 10  # until then ρ only finds its level
_LARGEST_CHANGE = 100.0
_DAMPING = 0.75  # of a later change in level, as a power
_NEGLIGIBLE = 1e-6  # of all the movement
_FAINT = 0.01  # of the mean movement in a coupling: what moves less keeps its ρ
_RANGE = 1e40  # of ρ about 1, in the row's units
_NOISE = 1e-12  # of the values and targets: a move this small says nothing

_PATIENCE = 40  # further rounds that a diagonal ρ may be forecast to need
# Fitting full matrices costs about a round's work for so many of their terms. They wait until the
# rounds so far have cost as much.
_TERMS_A_ROUND = 10_000
_FULL_WINDOW = 6
_IDLE_FITS = 4  # without progress, after which the blocks may be too inexact for full matrices
_UNTIED_FITS = 10  # about 100 rounds, after which a masked run may tie all rows
_MOST_BLOCK_ENTRIES, _MOST_GROUP_ROWS, _MOST_TERMS = 400, 1000, 2**23
_TYING = (
    "This masked run is slow, so its penalty now ties rows that different parties share. Those "
    "totals show how a party's rows respond to each other. The method option tie_all_rows=false "
    "forbids that."
)


class Tuning:
    """Watches the answers, and now and then proposes a better metric."""

    def __init__(
        self, run: Run, weights: Weights, metric: Metric, warm: bool, tie_all: bool | None
    ) -> None:
        self._run, self._space = run, run.space
        self.weights, self.metric = weights, metric
        self.groups: Groups | None = None  # while the metric has full blocks
        self._possible = _groups(run, bool(tie_all))
        may_tie = tie_all is None and np.ptp(run.tieable_rows())
        self._tied = _groups(run, True) if may_tie else None  # held in reserve
        terms = int((np.diff(run.layout.starts) ** 2).sum())
        self._first_full = _OPENING_ROUNDS + terms // _TERMS_A_ROUND
        self._rounds, self._due = 0, 6 if warm else 3
        self._last: Answer | None = None
        self._movement: ops.Movement | None = None
        self._gaps: list[float] = []  # at each fit of the full matrices
        self._heading = 0  # of the last change, if it was as large as allowed
        self._progress = (0, np.inf)  # the round and the residual at the last tuning

    def observe(self, answer: Answer) -> None:
        """Ask for the totals that `review` needs."""
        self._rounds += 1
        if last := self._last:
            self._moves = answer.values - last.values, answer.prices - last.prices
            by_kind = zip(self._moves, (self.weights.values, self.weights.prices), strict=True)
            self._lengths = [self._space.total(ops.squared_norm, *pair) for pair in by_kind]

    async def review(self, answer: Answer, step_length: float) -> bool:
        """Take in an answer that was kept. True if the metric has changed."""
        space, last, self._last = self._space, self._last, answer
        if last is None:
            self._since = answer  # the last tuning
            return False
        if self._movement is None:
            self._movement = space.local(ops.stillness, answer.values)
        noise = _NOISE**2 * (await answer.magnitude + await answer.pull) + 1e-300
        whole = sum([await length for length in self._lengths]) + noise
        space.local(ops.record, self._movement, self.metric, *self._moves, float(1 / whole))
        if self._rounds < self._due:
            return False

        self._due = self._rounds + max(2, self._rounds // 2)
        needed = self._rounds_needed(self._run.residual)
        if self.groups and needed <= _FULL_WINDOW:  # a new fit would only disturb it
            self._due = self._rounds + _FULL_WINDOW
            return False
        movement, self._movement = self._movement, None
        pull = space.local(ops.whiten, self.metric, answer.question.target - answer.values)
        squared_pull = space.total(ops.inner, pull, pull)
        weights, metric = await self._diagonal(answer, movement, noise)
        pull_length = float(np.sqrt(await squared_pull))
        gap, was_full = step_length * pull_length, bool(self.groups)
        if self._wants_full(needed, gap):
            # The barrier's weight is the duality gap of an entry, as in an interior-point method.
            smoothing = max(gap, _NEGLIGIBLE * max(self._gaps, default=0.0))
            metric = await self._full(answer, weights, metric, smoothing / self._run.layout.entries)
        # Any change costs the acceleration its memory.
        if not (was_full or self.groups or await space.total(ops.change, metric, self.metric)):
            return False
        self.weights, self.metric = weights, metric
        return True

    async def _diagonal(
        self, answer: Answer, movement: ops.Movement, noise: float
    ) -> tuple[Weights, Metric]:
        space, layout, unit = self._space, self._run.layout, self.weights.unit
        opening, since = self._rounds < _OPENING_ROUNDS, self._since
        # Full matrices are bounded about the weights. If those followed the latest moves of a run
        # that is converging, a softer bound would bring longer moves, and they a softer one still.
        if not self._gaps or self._gaps[-1] > max(self._gaps) / 10:
            self._since = answer
        # The level follows the net moves, in which a drift outweighs what swings to and fro.
        net = [space.by_row(ops.squares, answer.values - since.values)]
        net += [space.by_row(ops.squares, answer.prices - since.prices)]
        moved = space.by_row(ops.moved, movement)

        def by_coupling(by_row: Floats) -> Floats:
            return np.add.reduceat(by_row, layout.firsts)[layout.coupling]

        values, prices = await net[0] * self.weights.by_row, await net[1] / self.weights.by_row
        least = _NEGLIGIBLE * (values + prices).sum() / len(layout.spans) + noise
        ratio = (by_coupling(prices) + least) / (by_coupling(values) + least)
        level = ratio ** (0.5 if opening or self._heading else 0.5 * _DAMPING)
        level = np.clip(level, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        self._hurry(level)
        if opening:
            weights = Weights(space, _in_range(self.weights.by_row * level, unit), unit)
            same = space.spread(np.ones(layout.rows))
            still = space.local(ops.stillness, same)
            return weights, space.local(
                ops.respread, self.metric, still, weights.values, same, same
            )

        in_value, in_price = (await moved).T
        faint = (
            _FAINT * (by_coupling(in_value + in_price) + _NEGLIGIBLE) / by_coupling(layout.sharers)
        )
        own = ((in_price + faint * layout.sharers) / (in_value + faint * layout.sharers)) ** 0.25
        typical = np.exp(by_coupling(np.log(own)) / by_coupling(np.ones(layout.rows)))
        weights = Weights(space, _in_range(self.weights.by_row * level * own / typical, unit), unit)
        given = weights.values, space.spread(own), space.spread(faint)
        return weights, space.local(ops.respread, self.metric, movement, *given)

    def _hurry(self, level: Floats) -> None:
        """A ρ that is far off is corrected again at once, for as long as it heads one way."""
        far = _LARGEST_CHANGE / 4
        heading = int(level.max() > far) - int(level.min() < 1 / far)
        self._heading = 0 if heading == -self._heading or self.groups else heading
        if self._heading and self._rounds < 10 * _OPENING_ROUNDS:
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
            earlier_least = min(since_peak[:-_IDLE_FITS], default=np.inf)
            progress = gap > 0 and min(since_peak[-_IDLE_FITS:]) < earlier_least / 2
            if self._tied and (not progress or len(self._gaps) >= _UNTIED_FITS):
                self._possible, self._tied, self._gaps = self._tied, None, []
                warn("tying", _TYING)
                return True
            if progress:
                return True
            self.groups, self._gaps, self._first_full = None, [], 3 * self._rounds // 2
        ready = self._possible and not self._heading and self._rounds >= self._first_full
        return bool(ready) and needed > _PATIENCE

    async def _full(
        self, answer: Answer, weights: Weights, diagonal: Metric, smoothing: float
    ) -> Metric:
        assert self._possible
        space, asked = self._space, answer.question
        jacobians = await self._run.jacobians(asked.target, asked.metric, smoothing)
        given = jacobians, space.spread(self._possible.label), weights.values
        metric = space.local(ops.refit, diagonal, asked.metric, *given)
        if await space.total(ops.full_blocks, metric):
            self.groups = self._possible
            self._due = self._rounds + max(_FULL_WINDOW, self._rounds // 6)
        else:
            self._possible = None
        return metric


def _in_range(by_row: Floats, unit: Floats) -> Floats:
    return np.clip(by_row * unit**2, 1 / _RANGE, _RANGE) / unit**2


def _groups(run: Run, tie_all: bool) -> Groups | None:
    """None if full matrices would be too large to pay."""
    layout = run.layout
    if not 1 < np.diff(layout.starts).max() <= _MOST_BLOCK_ENTRIES:
        return None
    groups = Groups.of(2 * run.tieable_rows() * (not tie_all) + layout.agree)
    rows = int(groups.column.max()) + 1
    return groups if rows <= _MOST_GROUP_ROWS and rows * layout.entries <= _MOST_TERMS else None
