"""Blocks of one process that answer together, with no Python work for each in a round."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

from coblock.protocols.arrays import Floats

T = TypeVar("T")


class Ask(Protocol):
    def __call__(self, name: str, method: Callable[..., T], *arguments: Any) -> T:
        """Call `method`, and blame the block of this name if it fails."""


class Batch(ABC):
    """Its methods are those of `Oracle`, with the blocks' vectors end to end.

    The blocks know nothing of its answers until it hands them out.
    """

    names: list[str]

    @abstractmethod
    def prox(
        self, target: Floats, rho: Floats, accuracy: float, roots: Mapping[str, Floats]
    ) -> Floats:
        """A block that has one of `roots` is asked in that metric. Pass the same mapping for as
        long as they do not change."""

    @abstractmethod
    def nearest(self, target: Floats, rho: Floats) -> Floats: ...

    def jacobians(self, smoothing: float) -> list[Floats | None]:
        """Flat, by block, at the last prox."""
        return [None] * len(self.names)

    def rounding(self) -> Floats | float:
        return 0.0

    def unverified(self) -> str | None:
        """A block whose last answer was not checked."""
        return None

    @abstractmethod
    def last_answer(self) -> object: ...

    @abstractmethod
    def restore(self, answer: object) -> None:
        """Make each block's next `settle` publish its part of `answer`."""

    @abstractmethod
    def hand_out(self) -> None:
        """Give each block its part of the last prox, as if it had found that itself."""
