"""Why a program has no answer. The texts hold none of its data."""

from typing import Literal


class SolverError(Exception):
    def __init__(self, reason: str, kind: Literal["infeasible", "unbounded", "numerical"]) -> None:
        super().__init__(reason)
        self.kind = kind
