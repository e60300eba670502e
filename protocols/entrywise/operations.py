"""All that can be done with a party's entries. docs/protocol.md lists the same.

A `Vector` is private. A `Public` one is the coordinator's own, spread from rows to entries. An
operation that returns `Sums` or `ByRow` makes a summand, which is only ever seen added up over the
parties. Those are linear or quadratic in the vectors: no operation multiplies two private vectors
into a third.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise.metric import METRIC, Metric, Root, by_size, fitted_roots
from coblock.protocols.entrywise.products import dot

Vector: TypeAlias = Floats
Public: TypeAlias = Floats
Sums: TypeAlias = Any  # a number, or a short vector
ByRow: TypeAlias = Floats  # by entry, or by entry and column
Fetched: TypeAlias = Floats  # by entry, for the coordinator to read
Stack: TypeAlias = Floats  # vectors, one a row
Movement: TypeAlias = Floats  # by entry, the squared moves of its value and of its price

MOST_STACKED = 40
MOST_COLUMNS = 1024

F = TypeVar("F", bound=Callable[..., Any])
OPERATIONS: dict[str, Callable[..., Any]] = {}
# These would let a coordinator read a party's entries, so a masked run refuses them.
UNMASKED: dict[str, Callable[..., Any]] = {}


@dataclass(frozen=True)
class Jacobians:
    """By block, where it gave one: its entries, and the Jacobian of its smoothed prox."""

    found: dict[int, tuple[slice, Floats]]


# Where the name on the wire is not the function's.
_WIRE_NAMES = {
    "apply": "weigh",
    "solve": "unweigh",
    "no_movement": "stillness",
    "retune": "respread",
}


def wire_name(operation: Callable[..., Any]) -> str:
    return _WIRE_NAMES.get(operation.__name__, operation.__name__)


def _operation(function: F) -> F:
    OPERATIONS[wire_name(function)] = function
    return function


def _unmasked(function: F) -> F:
    UNMASKED[wire_name(function)] = function
    return function


@_operation
def add(left: Vector, right: Vector) -> Vector:
    return left + right


@_operation
def subtract(left: Vector, right: Vector) -> Vector:
    return left - right


@_operation
def times(vector: Vector, factor: float) -> Vector:
    return vector * factor


@_operation
def scale(vector: Vector, factors: Public) -> Vector:
    return vector * factors


@_operation
def select(condition: Public, chosen: Vector, other: Vector) -> Vector:
    return np.where(condition, chosen, other)


@_operation
def entries(vector: Vector) -> ByRow:
    return vector


@_operation
def squares(vector: Vector) -> ByRow:
    return vector * vector


@_operation
def inner(left: Vector, right: Vector) -> Sums:
    return dot(left, right)


@_operation
def squared_norm(vector: Vector, weights: Public) -> Sums:
    if weights.strides == (0,):  # one number for all
        return weights[0] * dot(vector, vector)
    return dot(vector * vector, weights)


@_operation
def diagonal(weights: Public) -> Metric:
    return Metric(weights)


@_operation
def whiten(metric: Metric, vector: Vector) -> Vector:
    """`R v`, whose length is that of v in the metric."""
    result = np.sqrt(metric.rho) * vector
    for at, roots, _ in metric.stacks:
        result[at] = (roots @ vector[at][:, :, None])[:, :, 0]
    return result


@_operation
def apply(metric: Metric, vector: Vector) -> Vector:
    """`M v`."""
    result = metric.rho * vector
    for at, roots, _ in metric.stacks:
        result[at] = ((roots @ vector[at][:, :, None]).transpose(0, 2, 1) @ roots)[:, 0]
    return result


@_operation
def solve(metric: Metric, vector: Vector) -> Vector:
    """`M⁻¹ v`."""
    result = vector / metric.rho
    for at, _, inverses in metric.stacks:
        result[at] = (inverses @ (vector[at][:, None] @ inverses).transpose(0, 2, 1))[:, :, 0]
    return result


@_operation
def normal_matrix(metric: Metric, agree: Public, column: Public, columns: int) -> ByRow:
    """M on rows that agree, and M⁻¹ on rows that sum. Row r of the total holds its term with
    each row of its group, in that row's `column`."""
    own = np.where(agree, metric.rho, 1 / metric.rho)
    if columns == 1 and not metric.roots:
        return own[:, None]
    place, result = column.astype(np.int64), np.zeros((column.size, columns))
    result[np.arange(column.size), place] = own
    for at, roots, inverses in metric.stacks:
        squares = roots.transpose(0, 2, 1) @ roots, inverses @ inverses.transpose(0, 2, 1)
        terms = np.where(agree[at][:, None], *squares)
        result[at] = terms @ (place[at][:, :, None] == np.arange(columns))
    return result


@_operation
def stack(like: Vector, height: int) -> Stack:
    return np.zeros((min(height, MOST_STACKED), like.size))


@_operation
def store(vectors: Stack, slot: int, vector: Vector) -> None:
    vectors[slot] = vector


@_operation
def inners(vectors: Stack, used: int, vector: Vector) -> Sums:
    return dot(vectors[:used], vector)


@_operation
def mix(vectors: Stack, weights: Floats) -> Vector:
    mixed: Floats = dot(weights, vectors[: weights.size])
    return mixed


@_operation
def no_movement(like: Vector) -> Movement:
    return np.zeros((2, like.size))


@_operation
def record(
    movement: Movement, metric: Metric, in_value: Vector, in_price: Vector, weight: float
) -> None:
    movement[0] += in_value * in_value * metric.rho * weight
    movement[1] += in_price * in_price / metric.rho * weight


@_operation
def moved(movement: Movement) -> ByRow:
    return movement.T


@_operation
def retune(
    metric: Metric, movement: Movement, weights: Public, row_factor: Public, floor: Public
) -> Metric:
    """ρ about the rows' new `weights`. An entry whose price has moved more than its value gets
    more, by the fourth root of their ratio over the `row_factor` that its row got for the same."""
    factor = np.sqrt(np.sqrt((movement[1] + floor) / (movement[0] + floor)))
    ratio = np.clip(
        metric.ratio * factor / row_factor, 1 / METRIC.widest_ratio, METRIC.widest_ratio
    )
    return Metric(weights * ratio, ratio)


@_operation
def change(metric: Metric, other: Metric) -> Sums:
    """The number of entries whose ρ differs threefold between two metrics."""
    ratio = metric.rho / other.rho
    return float(np.count_nonzero((ratio > 3) | (ratio < 1 / 3)))


@_operation
def refit(
    metric: Metric, asked: Metric, jacobians: Jacobians, group: Public, weights: Public
) -> Metric:
    """`metric` with a full matrix for each block that gave a Jacobian under `asked`."""
    roots: dict[int, Root] = {}
    parts = {block: part for block, (part, _) in jacobians.found.items()}
    for blocks, at in by_size(parts):
        starts = np.sqrt(asked.rho[at])[:, :, None] * np.eye(at.shape[1])
        for place, block in enumerate(blocks):
            if old := asked.roots.get(block):
                starts[place] = old.matrix
        given = np.array([jacobians.found[block][1] for block in blocks])
        fitted = zip(blocks, *fitted_roots(starts, given, group[at], weights[at]), strict=True)
        roots |= {block: Root(parts[block], R, inverse) for block, R, inverse, ok in fitted if ok}
    return replace(Metric(metric.rho, metric.ratio), roots=asked.roots | roots)


@_operation
def full_blocks(metric: Metric) -> Sums:
    return float(len(metric.roots))


@_unmasked
def fetch(vector: Vector) -> Fetched:
    return vector


@_unmasked
def penalties(metric: Metric) -> Vector:
    return metric.rho


@_unmasked
def diagonal_about(rho: Vector, weights: Public) -> Metric:
    """A ρ of each entry's own, about its row's weight."""
    return Metric(rho, rho / weights)
