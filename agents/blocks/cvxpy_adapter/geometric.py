"""A geometric program in the logarithms of its variables, where it is convex."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from coblock.agents.blocks.cvxpy_adapter.versions import relying_on
from coblock.protocols.errors import InputError

_WHAT = "how it restates a geometric program"


@dataclass(frozen=True)
class LogProblem:
    problem: Any
    variables: dict[int, Any]  # the logarithm of each variable, by the original's id
    constraints: dict[int, Any]  # likewise


@relying_on(_WHAT)
def in_logarithms(problem: Any) -> LogProblem:
    from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

    class KeepingExtrema(Dgp2Dcp):  # type: ignore[misc]
        """cvxpy would turn them into constraints, which hide that they belong to the cost."""

        def canonicalize_expr(self, node: Any, arguments: Any, *more: Any, **named: Any) -> Any:
            if isinstance(node, cp.max | cp.min | cp.maximum | cp.minimum):
                return node.copy(arguments), []
            if isinstance(node, cp.norm_inf):
                return cp.max(arguments[0], node.axis, node.keepdims), []
            return super().canonicalize_expr(node, arguments, *more, **named)

    reduction = KeepingExtrema()
    try:
        restated, inverse = reduction.apply(problem)
    except ValueError as error:
        raise InputError(f"cvxpy cannot compile the model: {error}") from error
    variables = {variable.id: variable for variable in restated.variables()}
    constraints = {constraint.id: constraint for constraint in restated.constraints}
    renamed = reduction.var_id_map
    return LogProblem(
        restated,
        {v.id: variables[renamed[v.id][0]] for v in problem.variables()},
        {c.id: constraints[inverse.cons_id_map[c.id]] for c in problem.constraints},
    )
