"""A list of integers for each block, kept in one array."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Ints


@dataclass(frozen=True)
class Ragged:
    items: Ints
    starts: Ints  # of each list, and the end of the last

    @staticmethod
    def by_label(labels: Ints, count: int) -> "Ragged":
        """The positions that have each label, in their order. A label of −1 is left out."""
        # Turning a matrix's rows into columns is a counting sort, which beats `argsort`.
        places = np.ones(labels.size, bool), labels + 1, np.arange(labels.size + 1)
        turned = Sparse(places, (labels.size, count + 1)).tocsc()
        items, starts = cast("tuple[Ints, Ints]", (turned.indices, turned.indptr[1:]))
        return Ragged(items[starts[0] :], starts - starts[0])

    def __getitem__(self, number: int) -> Ints:
        return self.items[self.starts[number] : self.starts[number + 1]]

    def between(self, start: int, stop: int) -> "Ragged":
        starts = self.starts[start : stop + 1]
        return Ragged(self.items[starts[0] : starts[-1]], starts - starts[0])
