"""MATLAB's rules for indexing and joining two-dimensional arrays. They raise `ValueError`."""

from typing import Any, TypeAlias

import numpy as np

from coblock.extend import Ints

Array: TypeAlias = np.ndarray[Any, Any]
Index: TypeAlias = Array | None  # None is a bare colon

MAX_ENTRIES = 10_000_000


class Forbidden(ValueError):
    """Ends the reading, whatever the statement is for: too much size or work, for one."""


def check_size(*lengths: float) -> None:
    if not max(lengths) <= MAX_ENTRIES or np.prod(lengths, dtype=float) > MAX_ENTRIES:
        raise Forbidden(f"a table of over {MAX_ENTRIES:,} numbers is too large")


def join(pieces: list[Array], axis: int) -> Array:
    pieces = [piece for piece in pieces if piece.size]
    check_size(sum(piece.size for piece in pieces))
    if len({piece.shape[1 - axis] for piece in pieces}) > 1:
        raise ValueError("the parts of this table differ in size")
    return np.concatenate(pieces, axis) if pieces else np.zeros((0, 0))


def read(array: Array, indices: list[Index]) -> Array:
    if len(indices) == 2:
        rows, columns = map(_within, indices, array.shape)
        check_size(rows.size, columns.size)
        return array[np.ix_(rows, columns)]
    (index,) = _one(indices)
    picked = array.T.ravel()[_within(index, array.size)]
    if index is not None and array.size > 1 and 1 in array.shape and 1 in index.shape:
        return picked[None] if len(array) == 1 else picked[:, None]
    if index is None or (index.dtype == bool and len(index) > 1):
        return picked[:, None]
    return picked[None] if index.dtype == bool else picked.reshape(index.shape[::-1]).T


def write(array: Array, indices: list[Index], value: Array) -> Array:
    """A changed copy, grown with zeros where the indices lie beyond it."""
    if len(indices) != 2:
        where = _within(_one(indices)[0], array.size)
        if value.size not in (1, where.size):
            raise ValueError("the two sides of this assignment differ in size")
        flat = array.T.astype(float).ravel()
        flat[where] = value.T.ravel()
        return flat.reshape(array.shape[::-1]).T
    lengths = array.shape if array.size else value.shape
    places = list(map(_positions, indices, lengths))
    wanted = [place.size for place in places]
    shape = [
        max(old, int(new.max(initial=-1)) + 1) for old, new in zip(array.shape, places, strict=True)
    ]
    check_size(*shape)
    check_size(*wanted)
    if value.size != 1 and [n for n in value.shape if n != 1] != [n for n in wanted if n != 1]:
        raise ValueError("the two sides of this assignment differ in size")
    grown = np.zeros(shape)
    grown[: array.shape[0], : array.shape[1]] = array
    grown[np.ix_(*places)] = value if value.size == 1 else value.reshape(wanted)
    return grown


def delete(array: Array, indices: list[Index]) -> Array:
    if len(indices) != 2 or (indices[0] is not None and indices[1] is not None):
        raise ValueError("only whole rows or columns can be deleted")
    axis = int(indices[1] is not None)
    return np.delete(array, _within(indices[axis], array.shape[axis]), axis)


def _one(indices: list[Index]) -> list[Index]:
    if len(indices) != 1:
        raise ValueError("a table takes one index or two")
    return indices


def _positions(index: Index, length: int) -> Ints:
    if index is None:
        return np.arange(length)
    flat = index.T.ravel()
    if flat.dtype == bool:
        return np.flatnonzero(flat)
    if not ((flat >= 1) & (flat == np.floor(flat))).all():
        raise ValueError("an index must be a whole number from 1")
    check_size(flat.max(initial=0))
    return flat.astype(np.int64) - 1


def _within(index: Index, length: int) -> Ints:
    positions = _positions(index, length)
    if positions.max(initial=-1) >= length:
        raise ValueError(f"index {positions.max() + 1} is beyond the table's {length}")
    return positions
