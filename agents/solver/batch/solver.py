"""The proxes of a stack of programs, solved again and again.

Each block first guesses that its last bounds still hold. Those that do not settle take an interior
point, and guess again from there. Every answer is checked, and the caller told which are missing.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coblock.agents.solver import usage
from coblock.agents.solver.batch.active_set import Guess, active_set, worth_selecting
from coblock.agents.solver.batch.conditions import Arrangement, Conditions
from coblock.agents.solver.batch.interior_point import interior_point, jacobians
from coblock.agents.solver.batch.programs import ProgramStack
from coblock.agents.solver.batch.question import Question
from coblock.agents.solver.batch.segments import Product
from coblock.agents.solver.batch.system import System
from coblock.agents.solver.levels import Level, Levels
from coblock.agents.solver.linalg.scaling import metric_weights
from coblock.agents.solver.program import Sparse
from coblock.agents.solver.settings import BATCH, tolerance_for
from coblock.protocols.arrays import Bools, Floats

Roots = list[Floats | None]  # by block; None for one whose penalty is ρ


@dataclass
class _Start(Level):
    guess: Guess | None = None

    def branch(self, log_rho: float) -> "_Start":
        return _Start(log_rho, guess=self.guess)


@dataclass(frozen=True)
class Answers:
    guess: Guess
    solved: Bools  # by block. The others' parts of `guess` mean nothing.


class _Metric:
    """The conditions with each block's entries multiplied by its root."""

    def __init__(self, plain: Conditions, roots: Roots) -> None:
        self.roots, entries = roots, plain.entries
        rooted = np.array([root is not None for root in roots])
        columns = plain.unknowns.sum(1.0 * (plain.A.magnitudes.T @ np.ones(entries.size) > 0))
        self.too_full = rooted & (
            columns**2 * np.maximum(columns, entries.counts) > BATCH.most_metric_work
        )
        rooted &= ~self.too_full
        self.rooted, self.weights = entries.repeat(rooted), np.ones(entries.size)
        if not rooted.any():
            self.root, self.conditions = None, plain
            return
        plain_rows = np.flatnonzero(~self.rooted)
        parts = [(np.ones(plain_rows.size), plain_rows, plain_rows)]
        for size in np.unique(entries.counts[rooted]):
            blocks = np.flatnonzero(rooted & (entries.counts == size))
            matrices = np.array([roots[block] for block in blocks])
            rows = entries.starts[blocks, None] + np.arange(size)
            self.weights[rows] = metric_weights(matrices)
            row, column = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
            parts.append((matrices.ravel(), row.ravel(), column.ravel()))
        data, row, column = map(np.concatenate, zip(*parts, strict=True))
        self.root = Sparse((data, (row, column)), (entries.size,) * 2)
        self.conditions = replace(plain, A=Product(Sparse(self.root @ plain.A.matrix)))

    @cached_property
    def system(self) -> System:
        return System.of(self.conditions, self.rooted)


class StackSolver:
    """All the programs must be polyhedral. `without_cost` finds their nearest points instead."""

    def __init__(self, stack: ProgramStack, without_cost: bool = False) -> None:
        self.arrangement = Arrangement(stack, without_cost)
        self._plain, self._levels = self.arrangement.conditions, Levels(_Start)
        self._metric: _Metric | None = None
        self._question: Question | None = None
        self._seed: Guess | None = None

    @cached_property
    def _system(self) -> System:
        return System.of(self._plain)

    def entries(self, answers: Answers) -> Floats:
        entries: Floats = self._plain.A.matrix @ answers.guess.x
        return entries

    def magnitudes(self, answers: Answers) -> Floats:
        """The size of the terms that each entry adds up."""
        sizes: Floats = self._plain.A.magnitudes.matrix @ np.abs(answers.guess.x)
        return sizes

    def start_from(self, blocks: Bools, y: Floats, z: Floats) -> None:
        """Take these blocks' solutions, found elsewhere, as their last. y and z run over all."""
        level, at = self._levels.latest, self._plain.unknowns.repeat(blocks)
        guess = self._copy(level.guess if level else None)
        guess.put(at, Guess(*self.arrangement.start(y, z), guess.F).selected(at))
        if level:
            level.guess = guess
        else:
            self._seed = guess

    def _copy(self, guess: Guess | None) -> Guess:
        if guess := guess or self._seed:
            return Guess(guess.x.copy(), guess.low.copy(), guess.high.copy(), guess.F.copy())
        own = self._plain
        x, pinned = np.clip(0.0, own.lower, own.upper), own.lower >= own.upper
        return Guess(x, pinned | (~own.is_variable & (own.lower == 0)), 0 * x > 0, 0 * x)

    def _metric_of(self, roots: Roots) -> _Metric:
        if not (self._metric and self._metric.roots is roots):
            self._metric = _Metric(self._plain, roots)
        return self._metric

    def takes(self, roots: Roots | None) -> Bools:
        """Which blocks may be asked in this metric."""
        return self._suited if roots is None else self._suited & ~self._metric_of(roots).too_full

    @cached_property
    def _suited(self) -> Bools:
        """Not one with crossed bounds, nor with a variable that no curvature gives a unit."""
        own = self._plain
        curvature = own.cost_curvature + own.A.squares.T @ np.ones(own.entries.size)
        if own.smooth:
            curvature += own.smooth.C.squares.T @ np.abs(own.smooth.weights)
        return ~own.unknowns.any((own.stiffness(curvature) == 0) | (own.lower > own.upper))

    def solve(
        self, target: Floats, rho: Floats, accuracy: float, roots: Roots | None, wanted: Bools
    ) -> Answers:
        """The proxes of the `wanted` blocks. Pass the same `roots` while they do not change."""
        own, weights, wanted = self._plain, rho, wanted & self.takes(roots)
        with np.errstate(all="ignore"):  # a wrong guess may overflow, and then fails its check
            if roots is not None:
                metric = self._metric_of(roots)
                weights = np.where(metric.rooted, metric.weights, rho)
            usable = (weights > 0) & np.isfinite(weights * target)
            if not usable.all():
                wanted, target = wanted & ~own.entries.any(~usable), np.where(usable, target, 0.0)
                weights, rho = np.where(usable, weights, 1.0), np.where(usable, rho, 1.0)
            if not wanted.any():
                return Answers(self._copy(None), wanted)
            level = self._levels.at(float(np.log(weights).mean()))
            guess = level.guess = self._copy(level.guess)
            penalty, tolerance = (
                own.A.squares.T @ weights,
                tolerance_for(accuracy, bool(own.smooth)),
            )
            if roots is None or metric.root is None:
                question = Question(own, self._system, target, rho, penalty, tolerance)
            else:
                given = metric.root @ target, np.where(metric.rooted, 1.0, rho), penalty, tolerance
                question = Question(metric.conditions, metric.system, *given)
            self._question, level.answers = question, level.answers + 1
            return Answers(guess, _solve(question, guess, wanted))

    def jacobians(self, answers: Answers, smoothing: float) -> list[Floats | None]:
        """Flat, by block, for the last question. See `Solver.jacobian`."""
        if not (self._question and answers.solved.any()):
            return [None] * answers.solved.size
        question, x, solved = self._question, answers.guess.x, answers.solved
        if not solved.all():
            question, x = question.selected(solved), x[self._plain.unknowns.repeat(solved)]
        with np.errstate(all="ignore"):
            rows, good = jacobians(question, x, smoothing)
        found: list[Floats | None] = [None] * solved.size
        entries, numbers = question.conditions.entries, np.flatnonzero(solved)
        for size in np.unique(entries.counts[good]):
            blocks = np.flatnonzero(good & (entries.counts == size))
            matrices = rows[entries.starts[blocks, None] + np.arange(size), :size]
            matrices = (matrices + matrices.transpose(0, 2, 1)).reshape(blocks.size, -1) / 2
            for number, flat in zip(numbers[blocks].tolist(), matrices, strict=True):
                found[number] = flat
        return found


def _solve(question: Question, guess: Guess, wanted: Bools) -> Bools:
    """Which blocks have been solved, in `guess`."""
    solved = active_set(question, guess, wanted, BATCH.guesses)
    usage.record("batched active set", count=int(solved.sum()))
    if not (left := wanted & ~solved).any():
        return solved
    at = np.ones(guess.x.size, bool)
    blocks = np.ones(left.size, bool)
    if worth_selecting(question.conditions.unknowns, left, BATCH.few_for_barrier):
        blocks, at = left, question.conditions.unknowns.repeat(left)
        question = question.selected(left)
    part = guess.selected(at)
    interior_point(question, part, left[blocks])
    found = active_set(question, part, left[blocks], BATCH.guesses)
    usage.record("batched interior point", count=int(found.sum()))
    kept = question.conditions.unknowns.repeat(found)
    at[at], solved[blocks] = kept, solved[blocks] | found
    guess.put(at, part.selected(kept))
    return solved
