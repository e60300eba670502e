"""The default: variable splitting, as Douglas-Rachford on one vector, tuned and accelerated."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from coblock.coordinator.method import Method, WarmStart
from coblock.coordinator.methods.anderson import Anderson
from coblock.coordinator.methods.penalty import LARGEST_CHANGE, Movement, retune
from coblock.coordinator.run import Point, Run
from coblock.protocols.arrays import Floats

_OPENING_ROUNDS = 10  # until then ρ only finds its level
_SEARCH_ROUNDS = 40  # until then a ρ that is far off is corrected again at once


class Tuned(Struct, frozen=True):
    w: Floats  # share − price / ρ
    rho: Floats
    peak: Floats  # the largest size that each row has had at a tuning, in its units
    rounds: int = 0
    next_tuning: int = 2


@dataclass
class Auto(Method[Tuned]):
    name = "auto"
    state_type = Tuned
    inexact = tunes_rho = True

    def setup(self, run: Run) -> None:
        self._memory: tuple[Anderson, Movement] | None = None

    async def start(self, run: Run, warm: WarmStart | None) -> Tuned:
        layout, peak, self._memory = run.layout, np.zeros(run.layout.rows), None
        if warm:
            return Tuned(warm.values - warm.prices / warm.rho, warm.rho, peak, next_tuning=6)
        rho = ((run.rho or 1.0) / layout.unit**2)[layout.row]
        return Tuned(layout.project(np.zeros(layout.entries)), rho, peak)

    async def step(self, run: Run, state: Tuned) -> tuple[Tuned, Point]:
        layout, w, rho, rounds = run.layout, state.w, state.rho, state.rounds + 1
        share = layout.project(w, rho)
        point = await run.point(2 * share - w, rho)
        step = point.values - share

        anderson, movement = self._memory or (Anderson(np.sqrt(rho)), Movement(rho.size))
        self._memory = anderson, movement
        state = replace(state, w=anderson.advance(w, step), rounds=rounds)
        if anderson.undone:
            return state, point
        movement.record(point)
        if rounds < state.next_tuning:
            return state, point

        # Tunings grow rarer, so that the iteration has ever longer to converge in between.
        after = layout.project(w + step, rho)
        size = np.sqrt(layout.total(point.values**2 + after**2)) / layout.unit
        state = replace(
            state, peak=np.maximum(state.peak, size), next_tuning=rounds + max(2, rounds // 2)
        )
        seen = movement if rounds >= _OPENING_ROUNDS else None
        better = retune(layout, point, (share, after), state.peak, seen, run.tol)
        if better is None:
            self._memory = anderson, Movement(rho.size)
            return state, point
        self._memory, change = None, better / rho
        if rounds < _SEARCH_ROUNDS and max(change.max(), 1 / change.min()) > 0.99 * LARGEST_CHANGE:
            state = replace(state, next_tuning=rounds + 2)
        return replace(state, w=after + (w + step - after) / change, rho=better), point
