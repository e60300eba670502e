"""The default: variable splitting as Douglas-Rachford on one vector, scaled, tuned, accelerated."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from coblock.coordinator.anderson import Anderson
from coblock.coordinator.method import Method, WarmStart
from coblock.coordinator.run import Point, Run
from coblock.protocols.arrays import Floats


class Tuned(Struct, frozen=True):
    w: Floats
    rho: Floats
    rounds: int = 0


@dataclass
class Auto(Method[Tuned]):
    name = "auto"
    state_type = Tuned
    inexact = True

    def setup(self, run: Run) -> None:
        self._anderson: Anderson | None = None

    async def start(self, run: Run, warm: WarmStart | None) -> Tuned:
        layout = run.layout
        if warm:
            return Tuned(warm.values - warm.prices / warm.rho, warm.rho, 0)
        rho = ((run.rho or 1.0) / layout.unit**2)[layout.row]
        return Tuned(layout.project(np.zeros(layout.entries)), rho)

    async def step(self, run: Run, state: Tuned) -> tuple[Tuned, Point]:
        layout, w, rho, rounds = run.layout, state.w, state.rho, state.rounds + 1
        z = layout.project(w, rho)
        point = await run.point(2 * z - w, rho)
        self._anderson = self._anderson or Anderson(np.sqrt(rho))
        if rounds in (2, 4, 6, 9, 13, 20, 30, 45, 70) or rounds % 100 == 0:
            group = layout.coupling[layout.row]

            def norm(v: Floats) -> Floats:
                return np.sqrt(np.bincount(group, v * v)) + 1e-150

            root, s = np.sqrt(rho), point.values
            w2 = w + s - z
            z2 = layout.project(w2, rho)
            primal = norm(root * (s - z2)) / np.maximum(norm(root * s), norm(root * z2))
            dual = norm(root * (z2 - z)) / np.maximum(
                norm(root * (z2 - w2)), norm(point.prices / root)
            )
            factor = np.clip(np.sqrt(primal / dual), 1e-2, 1e2)
            if np.abs(np.log(factor)).max() > np.log(3):
                self._anderson = None
                return Tuned(z2 + (w2 - z2) / factor[group], rho * factor[group], rounds), point
        return Tuned(self._anderson.advance(w, point.values - z), rho, rounds), point
