"""The couplings as the paper's `Σ A_i x_i = c`, for the methods that are written on that form.

An inequality gains a slack, and a row on which other than two blocks agree gains a shared value.
These are the coordinator's *own* variables: one more block, which it solves in closed form.
Two blocks that agree need none, since their equation is `s_1 − s_2 = 0`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from coblock.coordinator.method import Method, WarmStart
from coblock.coordinator.run.open import Point, Run
from coblock.coordinator.run.selection import Selection
from coblock.protocols.arrays import Bools, Floats, Ints


class Iterate(Struct, frozen=True):
    values: Floats  # A_i x_i, by entry
    own: Floats  # by row; for an equality, c
    multipliers: Floats  # λ, by equation
    rounds: int = 0
    stiffness: float = 1.0  # what proximal Jacobian's adaptive rule has multiplied τ by


@dataclass(frozen=True)
class Wave:
    """Blocks that share no equation, and so can be asked together, with own variables by row."""

    blocks: Selection
    own: Bools | None = None


class Equations:
    """Equation k reads `Σ sign · entry − own[row of k] = 0`."""

    def __init__(self, run: Run) -> None:
        self._run, layout = run, run.layout
        self.rho = run.rho or 1.0
        self.rhos = np.full(layout.entries, self.rho)
        pair = layout.agree & (layout.count == 2)
        star = (layout.agree & ~pair)[layout.row]
        # An equation a row, then one for each entry that follows a shared value.
        key = np.where(star, layout.rows + np.arange(layout.entries), layout.row)
        _, first, self.equation = np.unique(key, return_index=True, return_inverse=True)
        self.row: Ints = layout.row[first]
        self.sign = np.where(pair[layout.row], -1.0, 1.0)
        self.sign[first] = 1.0
        self._lower = np.where(pair, 0.0, layout.lower)
        self._upper = np.where(pair, 0.0, layout.upper)
        self.free: Bools = (self._lower < self._upper) & (layout.count > 0)
        self._uses = np.maximum(np.bincount(self.row, minlength=layout.rows), 1)

    def start(self, warm: WarmStart | None) -> Iterate:
        layout = self._run.layout
        multipliers = np.zeros(self.row.size)
        if warm is None:  # x, λ and every slack are zero
            bound = np.where(np.isfinite(self._lower), self._lower, self._upper)
            own = np.where(np.isfinite(bound), bound, 0.0)
            return Iterate(np.zeros(layout.entries), own, multipliers)
        multipliers[self.equation] = self.sign * warm.prices
        own = np.clip(self.by_row(self.add(warm.values)), self._lower, self._upper)
        return Iterate(warm.values, own, multipliers, rounds=1)

    def add(self, values: Floats) -> Floats:
        """`Σ A_i x_i` over the agents' blocks."""
        return np.bincount(self.equation, self.sign * values, self.row.size).astype(float)

    def residual(self, values: Floats, own: Floats) -> Floats:
        return self.add(values) - own[self.row]

    def by_entry(self, by_equation: Floats) -> Floats:
        return self.sign * by_equation[self.equation]

    def by_row(self, by_equation: Floats) -> Floats:
        """The mean over each row's equations."""
        return np.bincount(self.row, by_equation, self._uses.size) / self._uses

    def own_step(self, own: Floats, excess: Floats) -> Floats:
        """The own block's minimiser, where `excess` is the residual less λ/ρ."""
        return np.clip(own + self.by_row(excess), self._lower, self._upper)

    def waves(self, order: Iterable[int]) -> list[Wave]:
        """As few waves as give the same result as asking in `order`, with the own block last."""
        starts = self._run.layout.starts
        next_free = np.zeros(self.row.size, np.int64)
        members: dict[int, list[int]] = {}
        for block in order:
            equations = self.equation[starts[block] : starts[block + 1]]
            wave = int(next_free[equations].max(initial=0))
            next_free[equations] = wave + 1
            members.setdefault(wave, []).append(block)
        waves = [Wave(self._run.select(members[wave])) for wave in sorted(members)]
        return [*waves, Wave(self._run.select([]), self.free)] if self.free.any() else waves

    async def sweep(self, state: Iterate, waves: Iterable[Wave]) -> tuple[Point, Floats]:
        """Minimise the augmented Lagrangian wave by wave, each seeing the answers before it."""
        values, own, target = state.values.copy(), state.own, np.empty_like(state.values)
        excess = self.residual(values, own) - state.multipliers / self.rho
        for wave in waves:
            entries = wave.blocks.entries
            equation, sign = self.equation[entries], self.sign[entries]
            target[entries] = values[entries] - sign * excess[equation]
            answer = await self._run.prox(target[entries], self.rhos[entries], wave.blocks)
            if wave.own is not None:
                moved = np.where(wave.own, self.own_step(own, excess), own)
                excess, own = excess - (moved - own)[self.row], moved
            np.add.at(excess, equation, sign * (answer - values[entries]))
            values[entries] = answer
        return Point(values, target, self.rhos), own

    async def admm_round(self, state: Iterate, waves: Iterable[Wave]) -> tuple[Iterate, Point]:
        """A sweep, and then `λ ← λ − ρ (Σ A_i x_i − c)`."""
        point, own = await self.sweep(state, waves)
        multipliers = state.multipliers - self.rho * self.residual(point.values, own)
        return Iterate(point.values, own, multipliers, state.rounds + 1), point


class EquationMethod(Method[Iterate]):
    state_type = Iterate

    def setup(self, run: Run) -> None:
        self.equations = Equations(run)

    async def start(self, run: Run, warm: WarmStart | None) -> Iterate:
        return self.equations.start(warm)
