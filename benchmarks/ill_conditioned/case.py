"""A problem with its right answer, and the judging of a result against that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from coblock import Result

ACCURACY = 1e-4


@dataclass(frozen=True)
class Case:
    kind: str
    status: str
    blocks: dict[str, Any]
    couplings: dict[str, Any]
    # Of the values that the blocks hold: the cost's error, and the worst row's miss. Both are in
    # the units of the construction, where the costs and the ranges of the rows are about 1.
    errors: Callable[[], tuple[float, float]]

    def judge(self, result: Result) -> Literal["right", "undecided", "false"]:
        if result.status not in ("optimal", "infeasible", "unbounded"):
            return "undecided"
        if result.status != self.status:
            return "false"
        if result.status != "optimal" or all(error <= ACCURACY for error in self.errors()):
            return "right"
        return "false"
