"""Algorithm 1: two-block ADMM. Each side may be a group of blocks on disjoint rows."""

from dataclasses import dataclass

import numpy as np

from coblock.coordinator.methods.paper.equations import EquationMethod, Equations, Iterate, Wave
from coblock.coordinator.run.open import Point, Run
from coblock.protocols.errors import InputError


@dataclass
class TwoBlock(EquationMethod):
    name = "two-block"

    def setup(self, run: Run) -> None:
        super().setup(run)
        self._sides = _two_sides(run, self.equations)

    async def step(self, run: Run, state: Iterate) -> tuple[Iterate, Point]:
        return await self.equations.admm_round(state, self._sides)


def _two_sides(run: Run, equations: Equations) -> list[Wave]:
    """Two-colour the parties, which are the blocks and then each row's own variable."""
    layout, blocks = run.layout, len(run.blocks)
    owned = np.flatnonzero(equations.free[equations.row])
    party = np.repeat(np.arange(blocks), np.diff(layout.starts))
    party = np.concatenate([party, blocks + equations.row[owned]])
    equation = np.concatenate([equations.equation, owned])
    order = np.argsort(equation, kind="stable")
    party, equation = party[order], equation[order]

    def refusal(index: int, reason: str) -> InputError:
        name = list(layout.spans)[layout.coupling[equations.row[index]]]
        return InputError(
            f"Method 'two-block' needs two groups of blocks, each on disjoint rows, but coupling "
            f"{name!r} {reason}. Use 'auto' or 'variable-splitting'."
        )

    if (crowded := np.bincount(equation) > 2).any():
        raise refusal(int(crowded.argmax()), "ties three or more (an inequality's slack is one)")
    neighbours: dict[int, dict[int, int]] = {}
    for i in np.flatnonzero(equation[1:] == equation[:-1]).tolist():
        one, other = int(party[i]), int(party[i + 1])
        neighbours.setdefault(one, {})[other] = neighbours.setdefault(other, {})[one] = equation[i]
    side = np.full(blocks + layout.rows, -1)
    for root in range(blocks):
        stack = [root] if side[root] < 0 else []
        side[stack] = 0
        while stack:
            one = stack.pop()
            for other, shared in neighbours.get(one, {}).items():
                if side[other] == side[one]:
                    raise refusal(shared, "ties two that the other couplings put in one group")
                if side[other] < 0:
                    side[other] = 1 - side[one]
                    stack.append(other)
    return [
        Wave(run.select(np.flatnonzero(side[:blocks] == s)), side[blocks:] == s) for s in (0, 1)
    ]
