"""What a method learns from all the parties together."""

from dataclasses import dataclass, field

from coblock.protocols.arrays import Floats, Payload


@dataclass(frozen=True)
class Totals:
    """A step's summands added up. In a masked run, a summand that is not finite gives NaN."""

    sums: dict[str, Floats]
    by_row: dict[str, Floats]


@dataclass(frozen=True)
class Settlement:
    """The total cost, if every block added its own, and the solutions that were handed in."""

    objective: float | None
    solutions: dict[str, Payload]
    # The step's `private` vectors, over all entries. A masked run has them only if this program
    # started the agents.
    by_entry: dict[str, Floats] = field(default_factory=dict)
