"""Minimises a program's cost plus `½‖A y + b − target‖²_ρ`, again and again."""

import numpy as np

from coblock.agents.interior import Frame
from coblock.agents.oracle import BlockError
from coblock.agents.program import Program, Solution
from coblock.protocols.arrays import Floats


class Solver:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._frame = Frame(program, np.ones(program.q.size), np.ones(program.h.size))

    def entries(self, solution: Solution) -> Floats:
        return self._program.A @ solution.y + self._program.b

    def solve(
        self, target: Floats, rho: Floats, accuracy: float, pull: Floats | None = None
    ) -> Solution:
        program = self._program
        q, aim = program.q if pull is None else program.q - pull, target - program.b
        if not q.size:
            return Solution(q, np.zeros(program.h.size))
        for length in (1.0, self._frame.reach(q, aim, rho)):
            attempt = self._frame.solve(q, aim, rho, np.zeros(q.size), length, 1e-12)
            if attempt.solved:
                finer = self._frame.solve(q, aim, rho, attempt.solution.y, length * 1e-3, 1e-12)
                return (finer if finer.status == "Solved" else attempt).solution
        if "PrimalInfeasible" in attempt.status:
            raise BlockError("its own constraints cannot be met", "infeasible")
        if "DualInfeasible" in attempt.status:
            raise BlockError("its cost falls without end", "unbounded")
        raise BlockError("its solver failed", "numerical")
