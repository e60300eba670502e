"""Sums that cvxpy would compile to one cone, rewritten to take a cone for each entry."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from coblock.agents.blocks.cvxpy_adapter import expressions as nodes


def separated(node: Any, is_cost: bool) -> Any:
    """The same expression or constraint. In a cost, quadratic terms need no cone at all."""
    if isinstance(node, cp.Expression) and node.is_affine():
        return node
    if nodes.is_affine_atom(node) or isinstance(node, cp.Constraint):
        return nodes.with_arguments(node, [separated(argument, is_cost) for argument in node.args])
    if (p := nodes.exponent(node)) and p > 1 and p == nodes.norm_order(norm := node.args[0]):
        powers = cp.square(norm.args[0]) if p == 2 else cp.power(cp.abs(norm.args[0]), p)
        return cp.sum(powers, axis=norm.axis, keepdims=norm.keepdims)
    if is_cost:
        return node
    if isinstance(node, cp.quad_over_lin) and node.args[1].is_constant():
        return cp.sum(cp.square(node.args[0]), node.axis, node.keepdims) / node.args[1]
    if nodes.is_quad_form(node) and node.args[1].is_constant():
        matrix = sparse.csr_array(node.args[1].value)
        if matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()):
            total = matrix.diagonal() @ cp.square(cp.vec(node.args[0], order="F"))
            return cp.reshape(total, node.shape, order="F")
    return node
