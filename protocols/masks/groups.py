"""Who masks what with whom, and the proof that all were told the same about each row.

A *group* is the rows that exactly the same parties touch. Masks cancel within a group. A party
keeps its rows group by group, and in rising order within each.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from hashlib import sha256

import numpy as np

from coblock.protocols.arrays import Ints

HASH_BYTES = 32


def group_rows(touched: Sequence[Ints], rows: int) -> tuple[Ints, list[Ints]]:
    """From each party's distinct rows: the group of each row, and the parties of each group."""
    row = np.concatenate([np.empty(0, np.int64), *touched])
    party = np.repeat(np.arange(len(touched)), [own.size for own in touched])
    by_row = party[np.argsort(row, kind="stable")].tobytes()
    ends = (8 * np.cumsum(np.bincount(row, minlength=rows))).tolist()
    numbers: dict[bytes, int] = {}
    group = [
        numbers.setdefault(by_row[start:end], len(numbers))
        for start, end in zip([0, *ends], ends, strict=False)
    ]
    return np.array(group, np.int64), [np.frombuffer(key, np.int64) for key in numbers]


def in_order(rows: Ints, group: Ints) -> tuple[Ints, dict[int, slice]]:
    """Rising `rows` put group by group, and where each group lies among them."""
    ordered = rows[np.argsort(group[rows], kind="stable")]
    numbers, starts = np.unique(group[ordered], return_index=True)
    parts = map(slice, starts.tolist(), [*starts[1:].tolist(), rows.size])
    return ordered, dict(zip(numbers.tolist(), parts, strict=False))


def neighbours(members: Sequence[int], own: int, colluders: int) -> set[int]:
    """The nearest members on each side, in a ring.

    With h on each side this is Harary's graph, which stays connected when any 2h − 1 members are
    taken out. While the honest members are connected, only their total can be read.
    """
    count, place = len(members), bisect_left(members, own)
    reach = min(max(2, math.ceil(math.log2(count) / 2), colluders // 2 + 1), count // 2)
    return {members[(place + step) % count] for step in range(-reach, reach + 1)} - {own}


class Tree:
    """A Merkle tree with a leaf for each group, as one party sees it: it has the leaves `own`.

    Node 1 is the root, node i has the children 2i and 2i + 1, and leaf g is node `groups` + g.
    """

    def __init__(self, groups: int, own: Sequence[int]) -> None:
        self._groups = groups
        known: set[int] = set()
        for node in (groups + group for group in own):
            while node and node not in known:
                known.add(node)
                node //= 2
        self._inner = sorted((node for node in known if node < groups), reverse=True)
        lacking = sorted(node ^ 1 for node in known if node > 1 and node ^ 1 not in known)
        self.lacking = lacking if known or not groups else [1]  # the nodes of its proof

    def nodes(self, leaves: Mapping[int, bytes], proof: bytes = b"") -> dict[int, bytes]:
        nodes = dict(zip(self.lacking, pieces(proof, HASH_BYTES), strict=True))
        for group, data in leaves.items():
            nodes[self._groups + group] = sha256(b"\0" + data).digest()
        for node in self._inner:
            nodes[node] = sha256(b"\1" + nodes[2 * node] + nodes[2 * node + 1]).digest()
        return nodes


def pieces(data: bytes, size: int) -> Iterator[bytes]:
    return (data[start : start + size] for start in range(0, len(data), size))
