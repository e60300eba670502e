"""A list of integers for each block, kept in one array."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Ints


def index_type(largest: int) -> Any:
    """Indices are half of what goes to an agent, so they take 32 bits where that is enough."""
    return np.int32 if largest < 2**31 - 1 else np.int64


@dataclass(frozen=True)
class Ragged:
    items: Ints
    starts: Ints  # of each list, and the end of the last

    @staticmethod
    def by_label(labels: Ints, count: int) -> "Ragged":
        """The positions that have each label, in their order. A label of −1 is left out."""
        # Turning a matrix's rows into columns is a counting sort, which beats `argsort`.
        index = index_type(labels.size)
        starts = np.arange(labels.size + 1, dtype=index)
        places = np.ones(labels.size, bool), (labels + 1).astype(index), starts
        turned = Sparse(places, (labels.size, count + 1)).tocsc()
        ends = turned.indptr[1:].astype(np.int64)
        return Ragged(cast("Ints", turned.indices[ends[0] :]), ends - ends[0])

    def __getitem__(self, number: int) -> Ints:
        return self.items[self.starts[number] : self.starts[number + 1]]

    def between(self, start: int, stop: int) -> "Ragged":
        starts = self.starts[start : stop + 1]
        return Ragged(self.items[starts[0] : starts[-1]], starts - starts[0])
