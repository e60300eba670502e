"""Who a run can go on without, and what the problem is then."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from coblock.coordinator.membership.blame import blaming
from coblock.coordinator.problem.couplings import Agree, Coupling
from coblock.coordinator.problem.placement import coupling_shape
from coblock.protocols.arrays import Floats
from coblock.protocols.errors import InputError, counted, listing
from coblock.protocols.wire.messages import BlockInfo
from coblock.protocols.wire.rows import rows_of


@dataclass(frozen=True)
class Quorum:
    least: int
    required: frozenset[str] = frozenset()
    # By agent and coupling: what it counts as in the sum while it is left out.
    absent: Mapping[str, Mapping[str, Floats]] = field(default_factory=dict)

    def objection(self, remaining: Collection[str]) -> str:
        """Why a run cannot go on with just these agents; empty if it can."""
        if lacking := sorted(self.required - set(remaining)):
            return f"The run file requires agent {listing(map(repr, lacking))}."
        if len(remaining) < self.least:
            return (
                f"That leaves {counted(len(remaining), 'agent')}, and the quorum is {self.least}."
            )
        return ""

    def couplings_without(
        self, left_out: Collection[str], couplings: Mapping[str, Coupling], touched: Collection[str]
    ) -> dict[str, Coupling]:
        """One that no block has `touched` any more is dropped, if it holds as it is."""
        remaining = {}
        for name, coupling in couplings.items():
            counts_as = [own[name] for who in left_out if name in (own := self.absent.get(who, {}))]
            if counts_as and not isinstance(coupling, Agree):
                try:
                    coupling = type(coupling)(coupling.c - sum(counts_as))
                except ValueError:
                    raise InputError(f"An `absent` does not fit coupling {name!r}.") from None
            lower, upper = coupling.bounds()
            if name in touched or not left_out or np.any(lower > 0) or np.any(upper < 0):
                remaining[name] = coupling
        return remaining


def check_fit(agent: str, blocks: Sequence[BlockInfo], couplings: Mapping[str, Coupling]) -> None:
    """Blame the agent for what is wrong with its blocks, whatever the others' are."""
    try:
        for block in blocks:
            for touch in block.touches:
                if (coupling := couplings.get(name := touch.coupling)) is None:
                    raise InputError(f"Block {block.name!r} couples to {name!r}: no such coupling.")
                shape = (
                    coupling_shape(name, coupling, {block.name: touch}) if coupling.c.ndim else ()
                )
                if coupling.c.size > 1 and (touch.rows is None or len(touch.shape) < 2):
                    rows_of(block.name, touch, shape)
    except InputError as error:
        raise blaming(error, {agent: f"its block does not fit. {error}".rstrip(".")}) from None
