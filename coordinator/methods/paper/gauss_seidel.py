"""Algorithm 2: the direct extension to N blocks, one after another. It can diverge."""

from dataclasses import dataclass

import numpy as np

from coblock.coordinator.methods.paper.equations import EquationMethod, Iterate
from coblock.coordinator.run.open import Point, Run
from coblock.protocols.errors import InputError


@dataclass
class GaussSeidel(EquationMethod):
    order: str = "fixed"
    seed: int = 0

    name = "gauss-seidel"
    guaranteed = False

    def __post_init__(self) -> None:
        if self.order not in ("fixed", "random"):
            raise InputError(f"order must be 'fixed' or 'random', not {self.order!r}.")
        if not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"seed must be a whole number from 0, not {self.seed!r}.")

    def setup(self, run: Run) -> None:
        super().setup(run)
        self._waves = self.equations.waves(range(len(run.blocks)))

    async def step(self, run: Run, state: Iterate) -> tuple[Iterate, Point]:
        waves = self._waves
        if self.order == "random":
            order = np.random.default_rng([self.seed, state.rounds]).permutation(len(run.blocks))
            waves = self.equations.waves(order.tolist())
        return await self.equations.admm_round(state, waves)
