"""One question to many blocks, and how far a point is from each block's answer.

The error is the natural residual, `x − clip(x − F / stiffness)`, in units where each unknown's
stiffness is 1. It is measured against the block's distance from its target, as in `qp/`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from coblock.agents.solver.batch.conditions import Conditions, inverse
from coblock.agents.solver.batch.segments import Segments
from coblock.agents.solver.batch.system import System
from coblock.agents.solver.linalg.scaling import at_least_rounding, softness, telling_size
from coblock.agents.solver.settings import ACCURACY, BATCH, QP, SCALING
from coblock.agents.solver.smooth import Function
from coblock.protocols.arrays import Bools, Floats


@dataclass
class Point:
    x: Floats
    F: Floats  # with smooth terms replaced by their expansions about `t`
    t: Floats
    weights: Floats  # the curvature along each row of A and C
    stiffness: Floats  # by unknown: about how much F changes with it
    # By block:
    size: Floats  # of the entries, in the norm of ρ
    softness: Floats
    length: Floats  # the distance from the target, in those units
    checkable: Bools  # whether the expansions are good
    sized: bool  # whether every block's softness rests on a size

    def sides(self, conditions: Conditions) -> tuple[Bools, Bools]:
        """Which unknowns are pressed against their lower bound, and which against their upper."""
        free = self.x - self.F / self.stiffness
        low = free <= conditions.lower
        return low, (free >= conditions.upper) & ~low


@dataclass
class Question:
    conditions: Conditions
    system: System
    target: Floats
    rho: Floats
    penalty: Floats  # by unknown: the curvature that the penalty is taken to give
    tolerance: float
    _reach: Floats | None = field(default=None, init=False)

    def selected(self, blocks: Bools) -> "Question":
        own = self.conditions
        unknowns, entries = own.unknowns.repeat(blocks), own.entries.repeat(blocks)
        system = self.system.selected(unknowns, self._rows(blocks))
        given = self.target[entries], self.rho[entries], self.penalty[unknowns]
        return Question(own.selected(blocks), system, *given, self.tolerance)

    def at(self, x: Floats, last: Point | None = None, moving: Bools | None = None) -> Point:
        """`last` is the point before. Only the blocks that are `moving` renew their expansions."""
        own, count = self.conditions, self.conditions.count
        miss = own.A.matrix @ x - self.target
        force = self.rho * miss
        distance = np.sqrt(own.entries.sum(force * miss))
        F = own.c + own.A.T @ force + (own.G.T @ x - own.G.matrix @ x)
        if own.P:
            F += own.P.matrix @ x
        # The units stay, unless a block had no size yet, or may outgrow it towards a far target.
        renewed = last is None or last.softness.max() > SCALING.drift or not last.sized
        if last and not renewed:
            size, soft, sized = last.size, last.softness, True
        else:
            size = self._size(np.abs(x))
            told = telling_size(distance, size, self._least_size, not last)
            soft, sized = softness(distance, told), bool(told.all())
        length = at_least_rounding(distance, size) / np.sqrt(soft)
        t, weights, checkable, curvature = x[:0], self.rho, np.ones(count, bool), 0.0
        if smooth := own.smooth:
            arguments = smooth.C.matrix @ x + smooth.d
            t, checkable = self._expansion_points(arguments, last, moving, soft, length)
            slope, bend = np.empty((2, t.size))
            for function, at in self._functions(soft, length):
                slope[at], bend[at] = function.derivatives(t[at])
            slope, bend = smooth.weights * slope, smooth.weights * bend
            F += smooth.C.T @ (slope + bend * (arguments - t))
            weights, curvature = np.concatenate([self.rho, bend]), smooth.C.squares.T @ bend
        stiffness = last.stiffness if last and not (renewed or smooth) else None
        stiffness = self._stiffness(soft, curvature) if stiffness is None else stiffness
        return Point(x, F, t, weights, stiffness, size, soft, length, checkable, sized)

    def _size(self, magnitudes: Floats) -> Floats:
        sizes = self.conditions.A.magnitudes.matrix @ magnitudes
        return np.sqrt(self.conditions.entries.sum(self.rho * sizes * sizes))

    @cached_property
    def _least_size(self) -> Floats:
        return self._size(self.conditions.least_sizes)

    def _stiffness(self, soft: Floats, of_terms: Floats | float = 0.0) -> Floats:
        own = self.conditions
        return own.stiffness(
            own.cost_curvature + own.unknowns.repeat(soft) * self.penalty + of_terms
        )

    def selected_point(self, point: Point, blocks: Bools) -> Point:
        own = self.conditions
        at, rows = own.unknowns.repeat(blocks), self._rows(blocks)
        t, weights = point.t[rows[self.rho.size :]], point.weights[rows]
        by_block = point.size[blocks], point.softness[blocks], point.length[blocks]
        return Point(
            point.x[at],
            point.F[at],
            t,
            weights,
            point.stiffness[at],
            *by_block,
            point.checkable[blocks],
            point.sized,
        )

    def _rows(self, blocks: Bools) -> Bools:
        """Those of A, and then of C."""
        own = self.conditions
        entries: Bools = own.entries.repeat(blocks)
        return (
            np.concatenate([entries, own.smooth.segments.repeat(blocks)]) if own.smooth else entries
        )

    def factor(self, point: Point, diagonal: Floats) -> bool:
        """False if the system breaks down. A block that has overflowed does not stop the others."""
        weights = point.weights
        if not diagonal.min() > 0 or not diagonal.max() + weights.max() < np.inf:
            diagonal = np.where((diagonal > 0) & (diagonal < np.inf), diagonal, 1.0)
            weights = np.where(weights < np.inf, weights, 1.0)
        return self.system.factor(weights, diagonal)

    def _functions(self, soft: Floats, length: Floats) -> list[tuple[Function, slice | np.ndarray]]:
        """Each with the least change of its arguments that this solve can tell from rounding."""
        smooth, functions = self.conditions.smooth, []
        assert smooth
        for function, at, segments in smooth.runs:
            if function.reaches_zero:
                if self._reach is None:
                    columns = np.sqrt(inverse(self._stiffness(soft)))
                    self._reach = smooth.C.magnitudes.matrix @ columns
                noise = QP.unpolished * smooth.segments.repeat(length) * self._reach
                noise += SCALING.near * ACCURACY.rounding * np.abs(smooth.d)
                largest = _Largest(segments)
                function = replace(function, resolution=largest(noise[at]), largest=largest)
            functions.append((function, at))
        return functions

    def _expansion_points(
        self,
        arguments: Floats,
        last: Point | None,
        moving: Bools | None,
        soft: Floats,
        length: Floats,
    ) -> tuple[Floats, Bools]:
        smooth = self.conditions.smooth
        assert smooth
        t, short = np.empty(arguments.size), np.empty(arguments.size, bool)
        for function, at in self._functions(soft, length):
            if last:
                t[at], short[at] = function.advance(last.t[at], arguments[at])
            else:
                t[at] = function.resume(arguments[at])
                short[at] = t[at] == arguments[at]
        if last and moving is not None:
            still = smooth.segments.repeat(~moving)
            t[still], short[still] = last.t[still], False
        return t, ~smooth.segments.any(~short)

    def errors(self, point: Point, F: Floats | None = None) -> Floats:
        """By block, the largest residual."""
        own, x, F = self.conditions, point.x, point.F if F is None else F
        residual = np.maximum(F / point.stiffness, x - own.upper)
        np.minimum(residual, x - own.lower, out=residual)
        return np.sqrt(own.unknowns.max(residual * residual * point.stiffness))

    def unexplained(self, point: Point, among: Bools) -> Floats:
        """`errors`, as shares of the distance. For these blocks, without what rounding explains."""
        errors, length = self.errors(point), point.length + ACCURACY.tiny
        if (among := among & (errors > self.tolerance * length)).any():
            sizes = np.sqrt(self.conditions.unknowns.max(point.x**2 * point.stiffness))
            if (among & (errors <= BATCH.close * sizes)).any():
                rounding = self._rounding(point)
                errors = self.errors(point, point.F - np.clip(point.F, -rounding, rounding))
        return errors / length

    def _rounding(self, point: Point) -> Floats:
        """What rounding may leave in F. That of `A x` is only a slightly different target."""
        own, size = self.conditions, np.abs(point.x)
        A, G = own.A.magnitudes, own.G.magnitudes
        terms: Floats = np.abs(own.c) + G.matrix @ size + G.T @ size
        terms += A.T @ (self.rho * (A.matrix @ size + np.abs(self.target)))
        if own.P:
            terms += own.P.magnitudes.matrix @ size
        if smooth := own.smooth:
            C, bend = smooth.C.magnitudes, point.weights[self.rho.size :]
            terms += C.T @ (bend * (C.matrix @ size + np.abs(smooth.d)))
        return ACCURACY.rounding * terms


@dataclass(frozen=True)
class _Largest:
    """For each item, the largest of its block."""

    segments: Segments

    def __call__(self, values: Floats) -> Floats:
        largest: Floats = self.segments.repeat(self.segments.max(values))
        return largest
