"""What each block holds of the user's variables, under names such as `x[3]`."""

import math
from collections import Counter

import numpy as np

from coblock.protocols.arrays import Ints
from coblock.splitting.blocks import Part
from coblock.splitting.ragged import Ragged


class Holdings:
    """By block: its `parts` of variables, and the `columns` of their entries, end to end."""

    def __init__(self, names: list[str], variables: list[Ints], block: Ints, count: int) -> None:
        sizes = [columns.size for columns in variables]
        flat = np.concatenate([columns.ravel() for columns in variables])
        held = Ragged.by_label(np.append(block, -1)[flat], count)
        self.columns = Ragged(flat[held.items], held.starts)

        firsts = np.cumsum([0, *sizes])
        number = np.repeat(np.arange(len(sizes)), sizes)[held.items]
        entry, owner = held.items - firsts[number], block[self.columns.items]
        starts = np.flatnonzero(np.diff(number, prepend=-1) | np.diff(owner, prepend=-1))
        lengths = np.diff(starts, append=entry.size)
        widths = np.array([math.prod(columns.shape[1:]) or 1 for columns in variables])
        along = entry % widths[number]
        one_column = np.minimum.reduceat(along, starts) == np.maximum.reduceat(along, starts)
        runs = owner[starts], number[starts], entry[starts], entry[starts + lengths - 1], lengths

        names, shapes = [name[:150] for name in names], [columns.shape for columns in variables]
        self.parts: list[list[Part]] = [[] for _ in range(count)]
        listed = zip(*(run.tolist() for run in runs), one_column.tolist(), strict=True)
        for at, variable, first, last, size, is_column in listed:
            if size == sizes[variable]:
                self.parts[at].append((names[variable], shapes[variable]))
            else:
                index = _index(shapes[variable], first, last, size, is_column)
                self.parts[at].append((names[variable] + index, (size,) if size > 1 else ()))
        for parts in self.parts:
            if len(parts) > 1:
                labels = _distinct([label for label, _ in parts])
                parts[:] = [(label, shape) for label, (_, shape) in zip(labels, parts, strict=True)]

    def block_names(self) -> list[str]:
        """Each block is named after what it has of its first variable."""
        return _distinct([parts[0][0] for parts in self.parts])


def _index(shape: tuple[int, ...], first: int, last: int, size: int, is_column: bool) -> str:
    width = math.prod(shape[1:])
    if last - first + 1 == size and first % width == 0 == size % width:
        return (
            f"[{first // width}:{(last + 1) // width}]" if size > width else f"[{first // width}]"
        )
    if len(shape) == 2 and size == shape[0] and is_column:
        return f"[:, {first}]"
    index = ", ".join(map(str, np.unravel_index(first, shape)))
    return f"[{index}]" + f" and {size - 1} more" * (size > 1)


def _distinct(names: list[str]) -> list[str]:
    if len(taken := set(names)) == len(names):
        return names
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
