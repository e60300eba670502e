"""Where a solve stands, row by row. It is a start for the same couplings among any parties."""

import numpy as np
from msgspec import Struct

from coblock.coordinator.problem.couplings import Agree, Equals
from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.result import Resumption
from coblock.protocols.arrays import Floats
from coblock.protocols.wire.messages import BlockInfo, Touch


class RowPrices(Struct):
    couplings: dict[str, tuple[tuple[int, ...], bool]]  # each one's shape, and if it is `Agree`
    unit: Floats
    weights: Floats
    centre: Floats  # each row's price or agreed value

    @classmethod
    def of(cls, resumption: Resumption) -> "RowPrices":
        layout = resumption.layout
        couplings = {
            name: (span.shape, isinstance(layout.couplings[name], Agree))
            for name, span in layout.spans.items()
        }
        return cls(couplings, layout.unit, resumption.weights, resumption.centre)

    def resumption(self) -> Resumption:
        """With the rows of a single block that stands in for all."""
        touches = tuple(Touch(name, shape) for name, (shape, _) in self.couplings.items())
        couplings = {
            name: Agree() if agrees else Equals(np.zeros(shape))
            for name, (shape, agrees) in self.couplings.items()
        }
        layout = Layout([BlockInfo("all", touches)], couplings)
        layout.unit = self.unit
        return Resumption(layout, None, self.weights, self.centre)

    def share_rows_with(self, layout: Layout) -> bool:
        return any(
            self.couplings.get(name) == (span.shape, isinstance(layout.couplings[name], Agree))
            for name, span in layout.spans.items()
        )
