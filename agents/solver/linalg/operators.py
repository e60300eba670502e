"""A program's matrices, each in the form that multiplies fastest."""

from typing import Any, cast

from coblock.agents.solver.program import Program, Sparse

ROUNDING = 1e-15  # of a sum, as a share of its terms


def fastest_form(matrix: Sparse) -> Any:
    """An array if that multiplies faster, as it does for any small matrix."""
    dense = matrix.shape[0] * matrix.shape[1] <= 10_000 + 4 * matrix.nnz
    return matrix.toarray() if dense else matrix


class Operator:
    """A matrix in its fastest form, with its transpose and their magnitudes."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = fastest_form(matrix)
        self.magnitudes = cast(Any, abs(self.matrix))
        self.T, self.magnitudes_T = self.matrix.T, self.magnitudes.T


class Operators:
    def __init__(self, program: Program) -> None:
        self.P = Operator(program.P) if program.P.nnz else None
        self.B, self.G = Operator(program.B), Operator(program.G)
        self.equalities = program.cones.zero
