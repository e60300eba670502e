"""Sums that cvxpy would compile to one cone, rewritten to take a cone for each entry."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from scipy import sparse


def separated(node: Any, is_cost: bool) -> Any:
    """The same expression or constraint. In a cost, quadratic terms need no cone at all."""
    if isinstance(node, cp.Expression) and node.is_affine():
        return node
    if isinstance(node, AffAtom | cp.Constraint):
        arguments = [separated(argument, is_cost) for argument in node.args]
        same = all(new is old for new, old in zip(arguments, node.args, strict=True))
        return node if same else node.copy(arguments)
    if norm := _norm_to_its_power(node):
        inside, p = norm.args[0], norm.original_p
        powers = cp.square(inside) if p == 2 else cp.power(cp.abs(inside), p)
        return cp.sum(powers, axis=norm.axis, keepdims=norm.keepdims)
    if is_cost:
        return node
    if isinstance(node, cp.quad_over_lin) and node.args[1].is_constant():
        return cp.sum(cp.square(node.args[0]), node.axis, node.keepdims) / node.args[1]
    if isinstance(node, cp.QuadForm) and node.args[1].is_constant():
        matrix = sparse.csr_array(node.args[1].value)
        if matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()):
            total = matrix.diagonal() @ cp.square(cp.vec(node.args[0], order="F"))
            return cp.reshape(total, node.shape, order="F")
    return node


def _norm_to_its_power(node: Any) -> Any:
    """The norm in ‖x‖ₚᵖ, or None."""
    if type(node).__name__ not in ("Power", "PowerApprox", "power"):
        return None
    norm = node.args[0]
    fits = isinstance(norm, cp.Pnorm) and norm.original_p > 1 and node.p.value == norm.original_p
    return norm if fits else None
