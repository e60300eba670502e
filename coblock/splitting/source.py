"""What `split` returns for each block. The session knows it, so it imports nothing heavy."""

from typing import Any, Protocol

from coblock.agents.oracle import Oracle
from coblock.coordinator.result import RunResult


class _Whole(Protocol):
    def part(self, number: int) -> Any: ...

    def check(self) -> None: ...

    def unpack(self, result: RunResult) -> None: ...


class SplitSource:
    """Makes one block. It is cut out when first needed, and only that goes to another process."""

    def __init__(self, whole: _Whole, number: int) -> None:
        self.whole, self._number = whole, number

    def __call__(self) -> Oracle:
        block: Oracle = self.whole.part(self._number)()
        return block

    def __reduce__(self) -> tuple[Any, ...]:
        part = self.whole.part(self._number)
        return type(part), tuple(vars(part).values())

    def __repr__(self) -> str:
        return f"<block of {', '.join(self.whole.part(self._number).variables)}>"
