"""Smooth terms of a cost, `Σ w φ(C y + d)`, which Newton's method can use without any cone.

Each term is replaced by its second-order expansion about a point t of its own. Where the next
argument lies so far off that Newton's method would overshoot, t moves only to where φ′ equals the
slope that the expansion predicted. In one dimension the answer lies between those two points.
Circuit simulators limit the step across a diode in the same way.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, expit

from coblock.protocols.arrays import Floats

_TRUSTED = 0.3  # a move that the expansion describes well: a share of t, or plain for exponentials
_TINY = 1e-100


class Function(ABC):
    """A scalar function φ. It is convex, or concave and then has a weight that is not positive."""

    start = 0.0  # a point inside its domain
    positive = False  # whether its domain is t > 0

    @abstractmethod
    def value(self, t: Floats) -> Floats:
        """φ."""

    @abstractmethod
    def derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        """φ′ and φ″."""

    def holds(self, t: Floats) -> bool:
        """Whether all of t lies inside the domain."""
        return not self.positive or bool(t.min() > 0)

    def limited(self, t: Floats, argument: Floats) -> Floats:
        """The next point of expansion after t."""
        return argument


class Exp(Function):
    def value(self, t: Floats) -> Floats:
        return np.exp(t)

    def derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        value = np.exp(t)
        return value, value

    def limited(self, t: Floats, argument: Floats) -> Floats:
        return np.where(argument - t > _TRUSTED, t + np.log1p(argument - t), argument)


class Logistic(Function):
    """log(1 + exp t). Its curvature peaks at 0, so a long move stops there."""

    def value(self, t: Floats) -> Floats:
        return np.logaddexp(0.0, t)

    def derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        slope = expit(t)
        return slope, slope * expit(-t)

    def limited(self, t: Floats, argument: Floats) -> Floats:
        if np.abs(argument - t).max() <= 1:
            return argument
        reach = 2 * np.abs(t) + 2
        low, high = np.where(t > 1, 0.0, -reach), np.where(t < -1, 0.0, reach)
        return np.where(np.abs(argument - t) > 1, np.clip(argument, low, high), argument)


class Entropy(Function):
    """−t log t."""

    start, positive = 1.0, True

    def value(self, t: Floats) -> Floats:
        return entr(t)

    def derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        return -1 - np.log(t), -1 / t

    def limited(self, t: Floats, argument: Floats) -> Floats:
        move = argument / t - 1
        return np.where(move < -_TRUSTED, np.maximum(t * np.exp(move), _TINY), argument)


@dataclass(frozen=True)
class Barrier(Function):
    """tᵖ for p < 1, or log t for p = 0. Its slope has no bound at 0, which keeps t positive."""

    p: float
    start, positive = 1.0, True

    def value(self, t: Floats) -> Floats:
        return t**self.p if self.p else np.log(t)

    def derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        slope = self.p * t ** (self.p - 1) if self.p else 1 / t
        return slope, (self.p - 1) * slope / t

    def limited(self, t: Floats, argument: Floats) -> Floats:
        move = argument / t - 1
        if move.min() >= -_TRUSTED:
            return argument
        return np.where(
            move < -_TRUSTED, t * (1 + (self.p - 1) * move) ** (1 / (self.p - 1)), argument
        )


@dataclass(frozen=True)
class Power(Function):
    """|t|ᵖ for p > 1."""

    p: float
    start = 1.0

    def value(self, t: Floats) -> Floats:
        return np.abs(t) ** self.p

    def derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        size = np.abs(t)
        # At 0 the curvature is none or infinite, and Newton's method can use neither.
        near = np.maximum(size, 1e-8 * size.max() or _TINY)
        slope = self.p * np.sign(t) * size ** (self.p - 1)
        return slope, self.p * (self.p - 1) * near ** (self.p - 2)


@dataclass(frozen=True)
class Terms:
    """`Σ weights · φ(argument)`, with a function φ for each run of arguments."""

    functions: list[tuple[Function, slice]]
    weights: Floats

    def start(self, arguments: Floats | None) -> Floats:
        """The first points of expansion: the last solution's arguments, if they are usable."""
        if arguments is not None and all(f.holds(arguments[at]) for f, at in self.functions):
            return arguments
        return np.concatenate([np.full(at.stop - at.start, f.start) for f, at in self.functions])

    def value(self, t: Floats) -> float:
        return float(sum(self.weights[at] @ f.value(t[at]) for f, at in self.functions))

    def derivatives(self, t: Floats) -> tuple[Floats, Floats]:
        slope, curvature = np.empty(t.size), np.empty(t.size)
        for function, at in self.functions:
            slope[at], curvature[at] = function.derivatives(t[at])
        return self.weights * slope, self.weights * curvature

    def limited(self, t: Floats, arguments: Floats) -> Floats:
        return np.concatenate([f.limited(t[at], arguments[at]) for f, at in self.functions])
