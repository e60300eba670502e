"""Algorithm 5: a Gauss-Seidel sweep predicts, and a Gaussian back substitution corrects.

Multiplied by A_i, row i of `H⁻¹ Mᵀ Δv = α (ṽ − v)` reads
`A_i Δx_i = α A_i (x̃_i − x_i) − Π_i Σ_{j>i} A_j Δx_j`, with Π_i the projection on the range of A_i.
That is the paper's step where A_iᵀA_i is nonsingular, and is still defined where it is not.
"""

from dataclasses import dataclass

import numpy as np

from coblock.coordinator.methods.paper.equations import EquationMethod, Iterate
from coblock.coordinator.run.open import Point, Run
from coblock.coordinator.settings import check_between


@dataclass
class BackSubstitution(EquationMethod):
    alpha: float = 0.9

    name = "back-substitution"

    def __post_init__(self) -> None:
        check_between("alpha", self.alpha, 0, 1)

    def setup(self, run: Run) -> None:
        super().setup(run)
        self._waves = self.equations.waves(range(len(run.blocks)))

    async def step(self, run: Run, state: Iterate) -> tuple[Iterate, Point]:
        equations, alpha = self.equations, self.alpha
        predicted, point = await equations.admm_round(state, self._waves)

        multipliers = state.multipliers + alpha * (predicted.multipliers - state.multipliers)
        own = state.own + alpha * (predicted.own - state.own)
        later = (state.own - own)[equations.row]  # Σ_{j>i} A_j Δx_j
        values = predicted.values.copy()  # the first wave keeps its prediction
        for wave in reversed(self._waves[1:]):
            entries = wave.blocks.entries
            equation, sign = equations.equation[entries], equations.sign[entries]
            change = alpha * (predicted.values[entries] - state.values[entries])
            if (pushed := sign * later[equation]).any():
                change -= await run.project(pushed, equations.rhos[entries], wave.blocks)
            values[entries] = state.values[entries] + change
            np.add.at(later, equation, sign * change)
        return Iterate(values, own, multipliers, predicted.rounds), point
