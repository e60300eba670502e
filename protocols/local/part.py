"""The named steps that a coordinator may ask for."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field

from coblock.protocols import messages as m
from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import InputError


@dataclass
class Summands:
    """`sums` are added over all parties, and have the same length at each; `by_entry`, by row."""

    sums: dict[str, Floats] = field(default_factory=dict)
    by_entry: dict[str, Floats] = field(default_factory=dict)
    # By entry too, from the step that settles: only for a user who owns both sides.
    private: dict[str, Floats] = field(default_factory=dict)


class LocalPart:
    def __init__(self, blocks: Sequence[m.BlockInfo]) -> None:
        self.blocks = blocks

    def run(
        self, step: str, common: Payload, by_entry: dict[str, Floats]
    ) -> Generator[m.Question, m.Reply, Summands]:
        """Yields questions for all its blocks, and is sent their replies."""
        if step != "settle":
            raise InputError(f"There is no step {step!r}.")
        yield m.Settle(common["status"], common["solved"], by_entry.get("prices"))
        return Summands()
