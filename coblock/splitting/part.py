"""One block of a split problem: plain matrices, so it travels to any process and needs no cvxpy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coblock.agents.blocks.program_block import ProgramBlock, cost_at
from coblock.agents.solver.program import Program, Solution
from coblock.protocols.arrays import Floats, Ints, Payload
from coblock.protocols.errors import InputError
from coblock.protocols.wire.messages import Touch


@dataclass(frozen=True)
class Part:
    """Calling it makes the block."""

    program: Program
    constant: float  # of the cost
    touches: tuple[Touch, ...]
    variables: dict[str, Ints]  # the columns of its entries of each of the user's variables

    def __call__(self) -> "PartBlock":
        return PartBlock(self)


class PartBlock(ProgramBlock):
    def __init__(self, part: Part) -> None:
        self._part, self.touches = part, part.touches
        self._settled: Solution | None = None

    @property
    def program(self) -> Program:
        return self._part.program

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        if parameters:
            raise InputError("Its parameters were fixed by split: set them, and split again.")
        super().prepare(parameters)

    def _publish(self, solution: Solution | None) -> tuple[Payload, float | None]:
        self._settled, part = solution, self._part
        if solution is None:
            return {}, None
        values: Payload = {name: np.array(solution.y[at]) for name, at in part.variables.items()}
        return values, part.constant + cost_at(part.program, solution.y)

    def duals(self) -> list[Any] | None:
        """Of the compiled rows, as one array."""
        return [self._settled.z] if self._settled else None
