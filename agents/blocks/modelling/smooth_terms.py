"""The smooth terms of a cvxpy cost, taken out so that they need no cones.

Each log, exp, logistic, entropy or power that the cost merely adds up is replaced by a placeholder
variable. Once compiled, the placeholder's coefficient in the cost is the term's weight.
"""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from coblock.agents.blocks.cvxpy_adapter.expressions import (
    LINEAR,
    exponent,
    is_affine_atom,
    with_arguments,
)
from coblock.agents.solver import smooth


@dataclass
class SplitCost:
    """`cost` under further `constraints`. Each placeholder is its function of its argument."""

    cost: Any = None
    constraints: list[Any] = field(default_factory=list)
    placeholders: list[Any] = field(default_factory=list)
    functions: list[smooth.Function] = field(default_factory=list)
    arguments: list[Any] = field(default_factory=list)


def split_cost(cost: Any, constraints: list[Any], beside_cones: bool = False) -> SplitCost | None:
    """None if there are no such terms. Unless `beside_cones`, the rest must look quadratic."""
    split = SplitCost()
    split.cost = _without_terms(cost, split)
    if not split.functions:
        return None
    linear = (isinstance(c, LINEAR) and c.expr.is_pwl() for c in constraints + split.constraints)
    return split if beside_cones or (split.cost.is_qpwa() and all(linear)) else None


def _without_terms(node: Any, split: SplitCost) -> Any:
    if node.is_affine():
        return node
    if is_affine_atom(node):
        return with_arguments(node, [_without_terms(argument, split) for argument in node.args])
    if not (function := _function(node)):
        return node
    argument = node.args[0] + 1 if type(node) is cp.log1p else node.args[0]
    if isinstance(function, smooth.Power) and type(argument) is cp.abs:
        argument = argument.args[0] if argument.args[0].is_affine() else argument
    if not argument.is_affine():
        # By the rules of DCP, the cost presses this variable against the argument.
        inner, argument = argument, cp.Variable(argument.shape)
        split.constraints.append(argument >= inner if inner.is_convex() else argument <= inner)
    odd_power = isinstance(function, smooth.Power) and not _is_even(function.p)
    if (odd_power and not node.args[0].is_nonneg()) or isinstance(function, smooth.Entropy):
        split.constraints.append(argument >= 0)
    split.functions.append(function)
    split.arguments.append(argument)
    split.placeholders.append(cp.Variable(node.shape))
    return split.placeholders[-1]


def _function(node: Any) -> smooth.Function | None:
    if (p := exponent(node)) is not None:
        if p in (0, 1, 2):  # a square is a quadratic program's own
            return None
        return smooth.Power(p) if p > 1 else smooth.Barrier(p)
    known = {
        cp.log: smooth.Barrier(0.0),
        cp.log1p: smooth.Barrier(0.0),
        cp.exp: smooth.Exp(),
        cp.logistic: smooth.Logistic(),
        cp.entr: smooth.Entropy(),
    }
    return known.get(type(node))


def _is_even(p: float) -> bool:
    """cvxpy takes tᵖ to be defined for negative t when p is a power of 2."""
    return p.is_integer() and int(p).bit_count() == 1
