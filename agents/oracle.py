"""What every kind of block answers.

A block's *entries* are its coupled expressions `A x + b`, each flattened row by row, joined in
the order of `touches`. Every vector here runs over the entries, and `‖u‖²_ρ` is `Σ ρ u²`.
What a block remembers is a cache: any question may be put again, or to a fresh copy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import CoblockError, InputError
from coblock.protocols.wire.messages import FaultKind, ProximalKind, Touch

# Against a penalty so many times the usual one, a cost no longer counts. Unless ρ is far too small.
_OVERWHELMING = 1e12, 1e18, 1e24, 1e30, 1e36


class BlockError(CoblockError):
    """A block cannot answer.

    The `reason` goes to the coordinator, so it must hold no private data. `kind` is "infeasible" or
    "unbounded" if the block is so on its own, "numerical" if it may well answer another question,
    "input" for a mistake in its model, and otherwise "error".
    """

    def __init__(self, reason: str, kind: FaultKind = "error") -> None:
        super().__init__(reason)
        self.kind: FaultKind = kind


def nearest_by_prox(
    prox: Callable[[Floats, Floats], Floats], target: Floats, rho: Floats
) -> Floats:
    """`prox` under a ρ that overwhelms the cost. With a row for each, it serves many blocks."""
    found, rho = target, rho / np.minimum(rho.max(axis=-1, keepdims=True), 1.0)
    for factor in _OVERWHELMING:
        earlier, found = found, prox(target, rho * factor)
        if np.shape(found) != target.shape or np.allclose(found, earlier, 1e-10, 0.0):
            break
    return found


class Oracle(ABC):
    """Base of all blocks. A subclass sets `touches` and answers `prox`; the rest is optional."""

    touches: tuple[Touch, ...] = ()
    # A digest of the block's data, sent to the coordinator. Set it when a method's state would be
    # wrong for other data: a checkpoint or a restarted agent with another digest is refused.
    fingerprint: str = ""
    # Topics of `answer` that a masked run may ask too. Their answers are not masked.
    public_topics: tuple[str, ...] = ()
    # Raised when the block is put to work, since only then does it have a name to be blamed by.
    mistake: InputError | None = None

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        """Called before each solve: take the named parameters, and re-read any changed in place."""
        if parameters:
            raise InputError(f"It has no parameter {next(iter(parameters))!r}.")

    def forget(self) -> None:  # noqa: B027 (a block that remembers nothing needs none)
        """Drop all that earlier questions left behind, warm starts too, as if newly built.

        A masked run calls it when the parties start afresh, and then `prepare`. A trace that stayed
        would show in the last bits of an answer, and mark this party in every total.
        """

    @abstractmethod
    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        """The entries at `argmin f(x) + ½‖A x + b − target‖²_ρ`.

        The error allowed is `accuracy` times their distance from `target`, both in the norm of ρ.
        """

    def prox_near(
        self,
        target: Floats,
        rho: Floats,
        accuracy: float,
        kind: ProximalKind,
        weight: float,
        anchor: Floats | None,
    ) -> tuple[Floats, Floats, float]:
        """`prox` with `½‖x − anchor‖²_P` added: the entries, x, and `‖x − anchor‖²_P`.

        P is `weight` times I ("identity"), ‖A‖² I ("norm") or the block's own matrix ("own").
        No anchor means zero. This default suits a block whose x is its entries.
        """
        if kind == "own":
            raise InputError("It has no proximal matrix of its own.")
        centre = 0.0 if anchor is None else anchor
        x = self.prox((rho * target + weight * centre) / (rho + weight), rho + weight, accuracy)
        return x, x, weight * float(((x - centre) ** 2).sum())

    def prox_in_metric(self, target: Floats, root: Floats, accuracy: float) -> Floats:
        """`prox` with `RᵀR` for ρ. It is asked only of a block that has given a Jacobian."""
        raise BlockError("it cannot work with a full metric")

    def prox_jacobian(self, target: Floats, root: Floats, smoothing: float) -> Floats | None:
        """That of `R target ↦ R entries`, with the limits smoothed by a barrier of this weight."""
        return None

    def rounding(self) -> Floats | None:
        """By entry, the rounding error of the last answer, if that exceeds the entry's own."""
        return None

    def verified(self) -> bool:
        """False if the last `prox` or `nearest` was not checked against its optimality conditions.

        No run ends `infeasible` or `unbounded` on such an answer.
        """
        return True

    def last_answer(self) -> object:
        """Whatever `restore` needs, or None if the block must be asked again."""
        return None

    def restore(self, answer: object) -> None:
        """Make the next `settle` publish `answer`. A prox may be running on another thread."""
        raise BlockError("it cannot go back to an earlier answer")

    def nearest(self, target: Floats, rho: Floats) -> Floats:
        """`prox` without the cost: the closest entries that the block can reach at all."""
        return nearest_by_prox(lambda v, stiff: self.prox(v, stiff, 0.0), target, rho)

    def project(self, vector: Floats, rho: Floats) -> Floats:
        """The projection of `vector` on the range of A, in the norm of ρ."""
        return vector

    def answer(self, topic: str, payload: Payload) -> Payload:
        """Answer a question of an application's own method. The reply goes to the coordinator."""
        raise InputError(f"It does not answer {topic!r} questions: choose another method.")

    def summand(self, topic: str, payload: Payload) -> Floats:
        """This block's part of `run.total`. In a masked run the coordinator sees only the total."""
        raise InputError(f"It adds nothing to {topic!r} totals: choose another method.")

    def summand_size(self, topic: str, payload: Payload) -> int | None:
        """Check a question for `summand` in full, by what is public alone, and give its length.

        A masked run then only counts an exception in `summand`, where it would name the party.
        """
        return None

    def settle(self, solved: bool) -> Payload:
        """End a solve: publish the last `prox` (if `solved`) and return the block's own solution.

        The solution stays with the agent, unless the agent belongs to the coordinator's user.
        """
        return {}

    def objective(self) -> float | None:
        """The cost at the settled solution, if the block knows it."""
        return None

    def duals(self) -> list[Any] | None:
        """The dual value of each of its own constraints at the settled solution, if it has any."""
        return None

    def variable_ids(self) -> Mapping[int, str]:
        """Identity and name of each variable, to catch one that two blocks share."""
        return {}
