"""What a method is: explicit state in, questions to the blocks, new state out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from msgspec import Struct

from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Point, Run
from coblock.coordinator.status import Status
from coblock.protocols.arrays import Floats, Payload

State = TypeVar("State", bound=Struct)


@dataclass(frozen=True)
class Progress:
    """A round as judged by its method, where the driver's test of a `Point` does not apply.

    `primal` and `dual` are its relative residuals. A `status` ends the run, with `message`.
    `figures`, such as lower_bound and upper_bound, and `phase` go into the history. `gap` is the
    error of the total cost; if it is not given, that between the two bounds. `inaccurate` marks an
    `optimal` that is short of `tol`.
    """

    primal: float
    dual: float
    status: Status | None = None
    message: str = ""
    figures: Mapping[str, float] = field(default_factory=dict)
    phase: str = ""
    gap: float | None = None
    inaccurate: bool = False


@dataclass(frozen=True)
class WarmStart:
    """Where an earlier solve ended: the `values`, `prices` and `rho` of every entry.

    By row, where they are known, `weights` has the usual ρ, and `centre` the agreed value or the
    price.
    """

    values: Floats
    prices: Floats
    rho: Floats
    weights: Floats | None = None
    centre: Floats | None = None


class Method(ABC, Generic[State]):
    """A method knows no socket and owns no loop.

    Its state is all that a checkpoint holds, so `step` must leave the state that it was given
    unchanged, and must not rely on what a block remembers.
    """

    name: str
    state_type: type[State]
    guaranteed = True  # to converge on every convex problem that has a solution
    inexact = False  # blocks may answer roughly while the residuals are large
    tunes_rho = False  # `start` takes up a warm start's ρ
    from_totals = False  # it learns nothing but totals, so it can be masked
    masked_by_default = False
    # For an application to set: from a round's entries in an open run, figures for the history.
    figures: Callable[[Run, Floats], Mapping[str, float]] | None = None

    def setup(self, run: Run) -> None:
        """Derive what stays fixed during the run, or raise `InputError` if the problem is unfit."""

    @abstractmethod
    async def start(self, run: Run, warm: WarmStart | None) -> State:
        """The state before round one. Not called when a checkpoint is resumed."""

    @abstractmethod
    async def step(self, run: Run, state: State) -> tuple[State, Point | Answer | Progress]:
        """One round."""

    async def finish(self, run: Run, state: State, status: Status) -> Payload:
        """Last questions, and the result's `details`. Skipped when an agent has failed."""
        return {}
