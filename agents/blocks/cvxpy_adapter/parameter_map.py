"""The vectors of a compiled problem as affine functions of its parameters.

Under DPP, cvxpy holds its data as a sparse tensor times `(parameters, 1)` (Agrawal et al.,
"Differentiable convex optimization layers", 2019). Its own way of applying that rebuilds every
matrix. Where parameters reach only the cost's linear term and the right sides, two products do.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Floats

# The tensor takes time and memory by the parameters' entries times the variables'.
_LARGEST_TENSOR = 1e7


def keeps_parameters(problem: Any) -> bool:
    """Whether to compile it once for all values of its parameters."""
    entries = sum(parameter.size for parameter in problem.parameters())
    if not entries or entries * sum(v.size for v in problem.variables()) > _LARGEST_TENSOR:
        return False
    return bool(problem.is_dcp(dpp=True))


@dataclass(frozen=True)
class ParameterMap:
    parameters: list[Any]
    cost: Sparse  # gives the linear term, and then the constant
    right_sides: Sparse

    @staticmethod
    def of(problem: Any, data: dict[str, Any]) -> "ParameterMap | None":
        """None if a parameter reaches a matrix, or cvxpy keeps its tensors in some other way."""
        with suppress(AttributeError, LookupError, TypeError, ValueError):
            return ParameterMap._read(problem, data)
        return None

    @staticmethod
    def _read(problem: Any, data: dict[str, Any]) -> "ParameterMap | None":
        compiled, (m, n) = data["param_prob"], data["A"].shape
        parameters = sorted(compiled.parameters, key=lambda p: compiled.param_id_to_col[p.id])
        width = sum(parameter.size for parameter in parameters)
        cost = getattr(compiled, "q", None)
        if {p.id for p in parameters} != {p.id for p in problem.parameters()} or cost is None:
            return None
        if compiled.P is not None and (sparse.coo_array(compiled.P).col < width).any():
            return None
        tensor = sparse.coo_array(compiled.A)  # of [A, b], by columns
        last = tensor.row >= m * n
        if tensor.shape != (m * (n + 1), width + 1) or (tensor.col[~last] < width).any():
            return None
        places = tensor.row[last] - m * n, tensor.col[last]
        found = ParameterMap(
            parameters, Sparse(cost), Sparse((tensor.data[last], places), (m, width + 1))
        )
        c, _, b = found.vectors()
        agrees = np.allclose(c, data["c"], 1e-12, 0) and np.allclose(b, data["b"], 1e-12, 0)
        return found if agrees else None

    def vectors(self) -> tuple[Floats, float, Floats]:
        """The cost's linear term and constant, and the right sides."""
        values = np.concatenate([*(np.ravel(p.value, order="F") for p in self.parameters), [1.0]])
        cost = self.cost @ values
        return cost[:-1], float(cost[-1]), self.right_sides @ values
