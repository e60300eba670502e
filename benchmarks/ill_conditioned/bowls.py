"""A convex cost and constraints of each kind, made so that u = 0 is best, at a cost of 0."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

Random = np.random.Generator
Bowl = tuple[Any, list[Any]]


def _box(rng: Random, u: Any) -> list[Any]:
    return [u >= -rng.uniform(0.3, 2, u.size), u <= rng.uniform(0.3, 2, u.size)]


def quadratic(rng: Random, u: Any) -> Bowl:
    """Curvatures over six decades, in directions that are not the axes."""
    directions = np.linalg.qr(rng.normal(size=(u.size, u.size)))[0]
    return cp.sum_squares((10 ** rng.uniform(-3, 0.3, (u.size, 1)) * directions) @ u), []


def flat(rng: Random, u: Any) -> Bowl:
    return cp.sum_squares(rng.normal(size=(u.size // 2, u.size)) @ u), _box(rng, u)


def linear(rng: Random, u: Any) -> Bowl:
    """At a corner, which may be degenerate."""
    normals = rng.normal(size=(rng.integers(1, u.size + 1), u.size))
    multipliers = rng.uniform(0.2, 2, len(normals)) * (rng.random(len(normals)) < 0.85)
    return (multipliers @ normals) @ u, [normals @ u >= 0, *_box(rng, u)]


def unlimited(rng: Random, u: Any) -> Bowl:
    """Any amount at one price, as from a wholesale market."""
    return cp.sum_squares(u[1:]), []


def kinked(rng: Random, u: Any) -> Bowl:
    return cp.sum(cp.maximum(u, -0.5 * u)) + cp.sum(cp.huber(u, 0.3)), []


def smooth(rng: Random, u: Any) -> Bowl:
    return cp.sum(u[1:] - cp.log(1 + u[1:])) + cp.exp(u[0]) - 1 - u[0], []


def second_order(rng: Random, u: Any) -> Bowl:
    centre = rng.normal(size=u.size)
    inside = cp.norm(u - centre) <= np.linalg.norm(centre)
    if rng.random() < 0.5:
        inside = cp.sum_squares(u - centre) <= centre @ centre
    return centre @ u, [inside]


def exponential(rng: Random, u: Any) -> Bowl:
    return -cp.sum(u), [cp.sum(cp.exp(u)) <= u.size, u >= -3]


def power(rng: Random, u: Any) -> Bowl:
    a = rng.uniform(0.2, 0.8)
    cone = cp.PowCone3D(1 + u[0], 1 + u[1], 1 + u[2], a)
    return a * u[0] + (1 - a) * u[1] - u[2], [cone, *_box(rng, u)]


def semidefinite(rng: Random, u: Any) -> Bowl:
    matrix = cp.bmat([[1 + u[0], 1 + u[2]], [1 + u[2], 1 + u[1]]])
    return u[0] + u[1] - 2 * u[2], [matrix >> 0, *_box(rng, u)]


def costless(rng: Random, u: Any) -> Bowl:
    return cp.Constant(0), _box(rng, u)


BOWLS: tuple[Callable[[Random, Any], Bowl], ...] = (
    *(quadratic, flat, linear, linear, unlimited, kinked, smooth, costless),
    *(second_order, exponential, power, semidefinite),
)
