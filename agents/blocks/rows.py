"""Coupling to some rows only."""

from typing import Any

import numpy as np

from coblock.protocols.arrays import Floats, Ints
from coblock.protocols.errors import InputError
from coblock.protocols.wire.messages import Touch


class Rows:
    """Couples a block to some rows of a coupling, and to no others.

    Args:
        `index`: the rows, as an integer, a list of them, a slice or a boolean mask. In a matrix
            coupling it picks whole rows, or single entries (counted row by row) when the
            expression has one entry for each index.
        `expression`: what a `Block` puts into those rows. A `ProxBlock` gives none.
    """

    def __init__(self, index: Any, expression: Any = None) -> None:
        self.index = index
        self.expression = expression

    def positions(self, shape: tuple[int, ...] | None) -> Ints:
        """The index as integers. `shape`, the expression's, closes an open-ended slice."""
        if isinstance(self.index, slice):
            start, stop, step = self.index.start or 0, self.index.stop, self.index.step or 1
            if stop is None and start < 0:
                stop = 0
            if stop is None and shape is not None:
                stop = start + step * (shape[0] if shape else 1)
            if stop is None or step < 0 or start >= 0 > stop:
                raise InputError(f"Rows cannot count {self.index}: give its rows as a list.")
            return np.arange(start, stop, step, dtype=np.int64)
        index = np.asarray(self.index)
        if index.ndim > 1 and index.dtype != bool:
            raise InputError(f"The index of Rows must be flat, not of shape {index.shape}.")
        if index.dtype == bool:
            return np.flatnonzero(index).astype(np.int64)
        if index.size and index.dtype.kind not in "iu":
            raise InputError(f"The index of Rows must hold integers, not {index.dtype}.")
        return index.astype(np.int64).ravel()


def touch(
    coupling: object, shape: tuple[int, ...], rows: Ints | None, row_norms: Floats | None = None
) -> Touch:
    """What the coordinator is told about one coupled expression.

    It has this `shape`, and goes to the `rows` of `coupling`, or to all of them. Its `row_norms`
    are rounded to a power of 4: enough to scale the rows, without giving away A.
    """
    if not isinstance(coupling, str) or not coupling:
        raise InputError(f"A coupling's name must be text, not {coupling!r}.")
    if 0 in shape or (rows is not None and rows.size == 0):
        raise InputError(f"The expression coupled to {coupling!r} is empty.")
    units = None if row_norms is None else rounded_norms(row_norms)
    return Touch(coupling, shape, rows, None if units is None or (units == 1).all() else units)


def rounded_norms(row_norms: Floats) -> Floats:
    """To a power of 4: enough to scale the rows, without giving away A."""
    powers = np.round(np.log2(np.where(row_norms > 0, row_norms, 1.0)) / 2)
    return np.where(row_norms > 0, 4.0**powers, 0.0)
