"""Algorithm 4: each block gets its own copy of the rows that it touches.

The paper's `c/N − z_i` is `share` here. The shares are projected jointly, since they must meet
the couplings together, and a row is divided among the blocks that touch it rather than all N.
"""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from coblock.coordinator.method import Method, WarmStart
from coblock.coordinator.run.open import Point, Run
from coblock.protocols.arrays import Floats


class Split(Struct, frozen=True):
    share: Floats
    multipliers: Floats


@dataclass
class VariableSplitting(Method[Split]):
    name = "variable-splitting"
    state_type = Split

    def setup(self, run: Run) -> None:
        self._rho = np.full(run.layout.entries, run.rho or 1.0)

    async def start(self, run: Run, warm: WarmStart | None) -> Split:
        zero = np.zeros(run.layout.entries)
        values, prices = (warm.values, warm.prices) if warm else (zero, zero)
        return Split(run.layout.project(values), prices)

    async def step(self, run: Run, state: Split) -> tuple[Split, Point]:
        rho = self._rho
        point = await run.point(state.share + state.multipliers / rho, rho)
        share = run.layout.project(point.values - state.multipliers / rho)
        return Split(share, state.multipliers - rho * (point.values - share)), point
