"""Newton's method with the bounds that hold guessed, for many blocks at once.

An unknown that a step takes beyond its bound is held there in the next, and one that its bound
pulls at is let go: the primal-dual active-set method (Hintermüller, Ito and Kunisch 2002). From the
last round's answer, most blocks need one step.
"""

from dataclasses import dataclass

import numpy as np

from coblock.agents.solver.batch.question import Point, Question
from coblock.agents.solver.batch.segments import Segments
from coblock.agents.solver.settings import BATCH, QP
from coblock.protocols.arrays import Bools, Floats


@dataclass
class Guess:
    """The unknowns, and which of them are taken to lie at their lower and their upper bound."""

    x: Floats
    low: Bools
    high: Bools
    F: Floats

    def selected(self, kept: Bools) -> "Guess":
        return Guess(self.x[kept], self.low[kept], self.high[kept], self.F[kept])

    def put(self, places: Bools, other: "Guess") -> None:
        self.x[places], self.low[places] = other.x, other.low
        self.high[places], self.F[places] = other.high, other.F


def worth_selecting(unknowns: Segments, blocks: Bools, few: float = BATCH.few) -> bool:
    """Whether these blocks are so few that a system of their own is cheaper."""
    own = int(unknowns.counts[blocks].sum())
    return own <= few * unknowns.size and unknowns.size - own >= BATCH.least_saving


def active_set(question: Question, guess: Guess, wanted: Bools, guesses: int) -> Bools:
    """Which of the `wanted` blocks it has solved. Their answers are written into `guess`."""
    point, left = question.at(guess.x), np.full(wanted.size, guesses)
    steps = guesses + (QP.smooth_steps if question.conditions.smooth else QP.steps)
    return _steps(question, guess, point, guess.x, (guess.low, guess.high), wanted, left, steps)


def _steps(
    question: Question,
    found: Guess,
    point: Point,
    centre: Floats,
    sides: tuple[Bools, Bools],
    going: Bools,
    guesses: Floats,
    steps: int,
) -> Bools:
    own, (low, high) = question.conditions, sides
    unknowns, solved = own.unknowns, np.zeros(going.size, bool)
    last, stayed = np.full(going.size, np.inf), np.zeros(going.size, bool)
    for step in range(steps + 1):
        errors = question.unexplained(point, going & point.checkable)
        if not step:
            reach = np.maximum(errors, 1.0) * point.length
        # It stalls on a weak curvature, where a small residual hides a large error.
        stalled = stayed & point.checkable & ~(errors < last / 2)
        if (new := going & point.checkable & (errors <= question.tolerance)).any():
            at, solved = unknowns.repeat(new), solved | new
            found.put(at, Guess(point.x, *point.sides(own), point.F).selected(at))
        going = going & ~new & ~stalled & (guesses > 0) & (errors < np.inf)
        last = np.where(point.checkable, errors, np.inf)
        if step == steps or not going.any():
            break
        if worth_selecting(unknowns, going):
            part, at = question.selected(going), unknowns.repeat(going)
            answers, start = found.selected(at), question.selected_point(point, going)
            state = centre[at], (low[at], high[at]), going[going], guesses[going], steps - step
            solved[going] = _steps(part, answers, start, *state)
            found.put(at, answers)
            break
        if (x := _step(question, point, centre, low, high, going)) is None:
            break
        # A guess that leaves no answer sends some unknowns far off, and so shows which are wrong.
        moves = np.sqrt(unknowns.max((x - centre) ** 2 * point.stiffness))
        sane = moves <= QP.runaway * np.maximum(reach, point.length)
        centre = x if sane.all() else np.where(unknowns.repeat(sane), x, centre)
        point = question.at(x, point, sane)
        before, (low, high) = (low, high), point.sides(own)
        stayed = sane & ~unknowns.any((low ^ before[0]) | (high ^ before[1]))
        guesses = guesses - ~stayed
    return solved


def _step(
    question: Question, point: Point, centre: Floats, low: Bools, high: Bools, going: Bools
) -> Floats | None:
    """Where the conditions leave the answer free, it stays near `centre`."""
    own, x, held = question.conditions, point.x, low | high
    ends = np.where(low, own.lower, np.where(high, own.upper, centre))
    diagonal = BATCH.held * held * point.stiffness
    diagonal += own.regularisation(point.stiffness, diagonal)
    if not question.factor(point, diagonal):
        return None
    free, system = ~held, question.system
    move = system.solve(diagonal * (ends - x) - point.F * free)
    # The first term of the series that takes the regularisation out again.
    move += system.solve(diagonal * free * (x + move - centre))
    moved: Floats = np.where(held, ends, x + move)
    return moved if going.all() else np.where(own.unknowns.repeat(going), moved, x)
