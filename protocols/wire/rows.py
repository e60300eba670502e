"""Which rows of a coupling an expression touches. Both sides of a masked run work it out."""

import math

import numpy as np

from coblock.protocols.arrays import Ints
from coblock.protocols.errors import InputError, counted
from coblock.protocols.wire.messages import Touch


def rows_of(block: str, touch: Touch, shape: tuple[int, ...]) -> Ints:
    """The coupling's row, counted flat, for each entry of the expression."""
    size, total = math.prod(touch.shape), math.prod(shape)
    who = f"Block {block!r} couples to {touch.coupling!r}"
    if touch.rows is None:
        if _squeezed(touch.shape) != _squeezed(shape):
            raise InputError(
                f"{who} with shape {touch.shape}, but the coupling has shape {shape}. "
                "Use Rows(index, expression) to touch some rows only."
            )
        return np.arange(total, dtype=np.int64)
    width = math.prod(shape[1:]) if size != touch.rows.size else 1
    if size != touch.rows.size * width:
        raise InputError(
            f"{who} (shape {shape}) at {touch.rows.size} rows, "
            f"with an expression of shape {touch.shape}."
        )
    length = total // width
    outside = touch.rows[(touch.rows >= length) | (touch.rows < -length)]
    if outside.size:
        has = counted(length, "row")
        raise InputError(f"{who} at row {outside[0]}, but the coupling has {has}.")
    rows = touch.rows % max(length, 1)
    if (np.diff(np.sort(rows)) == 0).any():
        raise InputError(f"{who} twice at the same row: add those entries up instead.")
    return rows if width == 1 else (rows[:, None] * width + np.arange(width)).ravel()


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
