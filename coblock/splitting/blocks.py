"""The blocks of a split problem: plain arrays, which travel to any process and need no cvxpy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from coblock.agents.blocks.program_block import ProgramBlock, cost_at
from coblock.agents.blocks.program_stack import ProgramStack
from coblock.agents.solver.program import Program, Solution
from coblock.protocols.arrays import Floats, Ints, Payload
from coblock.protocols.errors import InputError
from coblock.protocols.wire.messages import Touch
from coblock.splitting.ragged import Ragged

Part: TypeAlias = tuple[str, tuple[int, ...]]  # of a variable: its name and its shape
BOUNDS = "bounds of its rows"  # the one parameter of a block, which only `SplitProblem` sets


@dataclass(frozen=True)
class SplitBlocks:
    """Blocks that follow each other. Calling it makes them."""

    names: list[str]
    programs: ProgramStack
    constants: Floats  # of each cost
    couplings: list[tuple[str, tuple[int, ...]]]  # the name and the shape of each
    # For each entry: its coupling, its row in that, and the magnitude of its coefficients.
    coupling: Ints
    row: Ints
    units: Floats
    columns: Ragged  # of the entries of its parts, counted within each block
    parts: list[list[Part]]

    def __call__(self) -> dict[str, "SplitBlock"]:
        listed = enumerate(zip(self.names, self._touches(), strict=True))
        return {name: SplitBlock(self, number, touches) for number, (name, touches) in listed}

    def between(self, start: int, stop: int) -> "SplitBlocks":
        """With nothing of the other blocks."""
        if (start, stop) == (0, len(self.names)):
            return self
        entries = slice(*self.programs.entry_starts[[start, stop]])
        used, coupling = np.unique(self.coupling[entries], return_inverse=True)
        return SplitBlocks(
            self.names[start:stop],
            self.programs.between(start, stop),
            self.constants[start:stop],
            [self.couplings[number] for number in used],
            coupling,
            self.row[entries],
            self.units[entries],
            self.columns.between(start, stop),
            self.parts[start:stop],
        )

    def _touches(self) -> list[tuple[Touch, ...]]:
        firsts = self.programs.entry_starts
        is_start = np.diff(self.coupling, prepend=-1) != 0
        is_start[firsts[:-1]] = True
        starts = np.flatnonzero(is_start)
        scaled = np.logical_or.reduceat(self.units != 1, starts)
        runs = starts, np.append(starts[1:], is_start.size), self.coupling[starts], scaled
        sizes, touches = [math.prod(shape) for _, shape in self.couplings], []
        for start, stop, number, has_units in zip(*(run.tolist() for run in runs), strict=True):
            (name, shape), units = (
                self.couplings[number],
                self.units[start:stop] if has_units else None,
            )
            if stop - start == sizes[number]:
                touches.append(Touch(name, shape, None, units))
            else:
                touches.append(Touch(name, (stop - start,), self.row[start:stop], units))
        ends = np.searchsorted(starts, firsts).tolist()
        return [tuple(touches[start:stop]) for start, stop in pairwise(ends)]


class SplitBlock(ProgramBlock):
    _settled: Solution | None = None

    def __init__(self, blocks: SplitBlocks, number: int, touches: tuple[Touch, ...]) -> None:
        self._blocks, self._number, self.touches = blocks, number, touches

    @cached_property
    def program(self) -> Program:
        return self._blocks.programs.program(self._number)

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        if parameters:
            if set(parameters) != {BOUNDS}:
                raise InputError("Its parameters were fixed by split: set them, and split again.")
            self.program = replace(self.program, h=np.array(parameters[BOUNDS]))
            self._data_changed()
        super().prepare(parameters)

    def _publish(self, solution: Solution | None) -> tuple[Payload, float | None]:
        self._settled, blocks = solution, self._blocks
        if solution is None:
            return {}, None
        entries, start = solution.y[blocks.columns[self._number]], 0
        values: Payload = {}
        for name, shape in blocks.parts[self._number]:
            stop = start + math.prod(shape)
            values[name], start = entries[start:stop].reshape(shape), stop
        return values, blocks.constants[self._number] + cost_at(self.program, solution.y)

    def duals(self) -> list[Any] | None:
        """Of the compiled rows, as one array."""
        return [self._settled.z] if self._settled else None
