"""Algorithm 3: the direct extension to N blocks, all at once. It can diverge, even with two."""

from dataclasses import dataclass

from coblock.coordinator.methods.paper.equations import EquationMethod, Iterate, Wave
from coblock.coordinator.run.open import Point, Run


@dataclass
class Jacobian(EquationMethod):
    name = "jacobian"
    guaranteed = False

    async def step(self, run: Run, state: Iterate) -> tuple[Iterate, Point]:
        return await self.equations.admm_round(state, [Wave(run.everyone, self.equations.free)])
