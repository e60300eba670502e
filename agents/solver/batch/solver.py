"""The proxes of a stack of programs, solved again and again by the compiled kernel.

Every answer is checked, and the caller is told which are missing.
"""

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coblock.agents.solver import usage
from coblock.agents.solver.batch import native
from coblock.agents.solver.batch.conditions import Conditions, Point, owners
from coblock.agents.solver.batch.kernel.data import UNSOLVED
from coblock.agents.solver.batch.programs import ProgramStack
from coblock.agents.solver.batch.system import Roots, System
from coblock.agents.solver.levels import Level, Levels
from coblock.agents.solver.settings import BATCH, tolerance_for
from coblock.protocols.arrays import Bools, Floats

_METHODS = "batched active set", "batched pivoting", "batched interior point"
# The kernel's scratch, and the length of each array.
_SCRATCH = {
    "blocks": ["length", "work_done", "extent", "allowed", "ratio", "balance"],
    "rows": ["force", "spare", "whitened"],
    "terms": ["t", "reach"],
    "nodes": ["work"],
    "unknowns": ["barrier", "give", "move", "centre", "push", "saved_x", "saved_F", "saved_side"],
    "limits": ["slacks", "multipliers", "products", "slack_moves", "multiplier_moves"],
}


@dataclass
class _Start(Level):
    point: Point | None = None

    def branch(self, log_rho: float) -> "_Start":
        return _Start(log_rho, point=self.point)


@dataclass(frozen=True)
class Answers:
    point: Point
    solved: Bools  # by block. The others' parts of `point` mean nothing.


class _Scratch(threading.local):
    """One for all the stacks that a thread solves in turn."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def of(self, lengths: dict[str, int]) -> dict[str, np.ndarray]:
        for kind, names in _SCRATCH.items():
            if names[0] not in self._arrays or self._arrays[names[0]].size < lengths[kind]:
                own = {name: np.zeros(lengths[kind], native.KINDS[name]) for name in names}
                self._arrays = self._arrays | own
        return self._arrays


_scratch = _Scratch()


class StackSolver:
    """All the programs must be polyhedral. `without_cost` finds their nearest points instead.

    After a solve, `entries` has `A y`, and `magnitudes` the size of the terms that each adds up.
    """

    def __init__(self, stack: ProgramStack, without_cost: bool = False) -> None:
        self.conditions = own = Conditions(stack, without_cost)
        self._levels, self._table = Levels(_Start), native.Table()
        self._weights, values, sizes = np.zeros((3, own.B.shape[0]))
        self._outcome = np.zeros(own.count, np.int8)
        self.entries, self.magnitudes = values[: stack.b.size], sizes[: stack.b.size]
        self._table.update(own.fields() | {"values": values, "sizes": sizes})
        self._table.update({"weights": self._weights, "outcome": self._outcome})
        self._table.update({"jacobians": (), "jacobian_starts": ()})
        self._in_metric: System | None = None
        self._in_table: object = None  # the system, and the scratch
        self._scratch: object = None
        self._seed: Point | None = None

    @cached_property
    def _plain(self) -> System:
        return System(self.conditions, np.zeros(self.conditions.count, bool))

    def _system(self, roots: Roots | None) -> System:
        if roots is None:
            return self._plain
        if not (self._in_metric and self._in_metric.roots is roots):
            rooted = np.array([root is not None for root in roots])
            if not (self._in_metric and np.array_equal(self._in_metric.rooted, rooted)):
                self._in_metric = System(self.conditions, rooted)
            with np.errstate(all="ignore"):  # a root that overflows leaves its block unsolved
                self._in_metric.take_roots(roots)
            self._in_metric.roots, self._in_table = roots, None
        return self._in_metric

    def takes(self, roots: Roots | None) -> Bools:
        """Which blocks may be asked in this metric."""
        return self._system(roots).takes

    def start_from(self, blocks: Bools, y: Floats, z: Floats) -> None:
        """Take these blocks' solutions, found elsewhere, as their last. y and z run over all."""
        level, at = self._levels.latest, np.repeat(blocks, np.diff(self.conditions.unknowns))
        point, given = self._copy(level.point if level else None), self.conditions.point(y, z)
        point.x[at], point.F[at], point.side[at] = given.x[at], given.F[at], given.side[at]
        if level:
            level.point = point
        else:
            self._seed = point

    def _copy(self, point: Point | None) -> Point:
        return point.copy() if (point := point or self._seed) else self.conditions.origin()

    def solve(
        self, target: Floats, rho: Floats, accuracy: float, roots: Roots | None, wanted: Bools
    ) -> Answers:
        """The proxes of the `wanted` blocks. Pass the same `roots` while they do not change."""
        system = self._system(roots)
        if target.shape != self.entries.shape or rho.shape != target.shape:
            raise ValueError("the question does not fit its blocks")
        self._take_penalty(system, rho)
        if not (wanted := wanted & system.takes & self._usable).any():
            return Answers(self._copy(None), wanted)
        if self._in_table is not system:
            self._table.update(system.fields)
            self._in_table = system
        level = self._levels.at(self._log_rho)
        point = self._copy(level.point)
        tolerances = tolerance_for(accuracy), tolerance_for(accuracy, smooth=True)
        self._table.update({"tolerance": tolerances[0], "smooth_tolerance": tolerances[1]})
        self._table.update({"target": target, "smoothing": 0.0})
        solved, usual = self._counted_run(point, wanted), self._levels.busiest
        if usual and usual is not level and (missed := wanted & ~solved).any():
            # A linear block is lost in one leap to a far other ρ, but finds its way in two.
            self._take_penalty(system, rho * np.exp(BATCH.detour * (usual.log_rho - level.log_rho)))
            self._run(point, missed)
            self._take_penalty(system, rho)
            solved |= self._counted_run(point, missed)
        level.point, level.answers = point, level.answers + 1
        return Answers(point, solved)

    def _take_penalty(self, system: System, rho: Floats) -> None:
        if system.rho is not None and np.array_equal(rho, system.rho):
            return
        system.rho, system.stale[:], system.softness[:] = rho.copy(), 1, 0.0
        weights = rho if system.roots is None else np.where(system.in_metric, system.weights, rho)
        usable = (weights > 0) & (weights < np.inf)
        self._usable = np.ones(self.conditions.count, bool)
        if not usable.all():
            self._usable[owners(self.conditions.entries)[~usable]] = False
        self._weights[: rho.size] = np.where(usable, weights, 1.0)
        self._log_rho = float(np.log(self._weights[: rho.size]).mean())
        for other in (vars(self).get("_plain"), self._in_metric):
            if other and other is not system:
                other.rho = None

    def _counted_run(self, point: Point, wanted: Bools) -> Bools:
        solved = self._run(point, wanted)
        for method, count in zip(_METHODS, np.bincount(self._outcome)[1:].tolist(), strict=False):
            usage.record(method, count=count)
        return solved

    def jacobians(self, answers: Answers, smoothing: float) -> list[Floats | None]:
        """Flat, by block, for the last question. See `Solver.jacobian`."""
        if not answers.solved.any():
            return [None] * answers.solved.size
        starts = np.append(0, np.cumsum(answers.solved * np.diff(self.conditions.entries) ** 2))
        if starts[-1] >= 2**31:
            return [None] * answers.solved.size
        flat, kept = np.zeros(starts[-1]), self.magnitudes.copy()
        self._table.update({"jacobians": flat, "jacobian_starts": starts, "smoothing": smoothing})
        good = self._run(answers.point.copy(), answers.solved).tolist()
        self._table.update({"jacobians": ()})
        self.magnitudes[:], ends = kept, starts.tolist()
        return [flat[ends[b] : ends[b + 1]] if own else None for b, own in enumerate(good)]

    def _run(self, point: Point, wanted: Bools) -> Bools:
        own, rows = self.conditions, self._weights.size
        lengths = {"blocks": own.count, "rows": rows, "terms": rows - self.entries.size}
        lengths |= {"nodes": own.size + rows, "unknowns": own.size, "limits": 2 * own.size}
        if (scratch := _scratch.of(lengths)) is not self._scratch:
            self._table.update(scratch)
            self._scratch = scratch
        self._table.update({"x": point.x, "F": point.F, "side": point.side, "wanted": wanted})
        native.run(self._table)
        solved: Bools = self._outcome != UNSOLVED
        return solved
