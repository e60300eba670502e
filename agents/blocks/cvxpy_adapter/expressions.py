"""What kind of node of an expression tree something is, where cvxpy has no public name for it."""

from typing import Any

import cvxpy as cp

from coblock.agents.blocks.cvxpy_adapter.versions import relying_on

_WHAT = "the classes of its expressions"

with relying_on(_WHAT):
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.affine.binary_operators import BinaryOperator, DivExpression
    from cvxpy.atoms.affine.index import index, special_index
    from cvxpy.atoms.affine.promote import Promote
    from cvxpy.atoms.affine.unary_operators import NegExpression
    from cvxpy.atoms.atom import Atom
    from cvxpy.atoms.elementwise.elementwise import Elementwise
    from cvxpy.atoms.elementwise.power import Power
    from cvxpy.atoms.pnorm import Pnorm
    from cvxpy.atoms.quad_form import QuadForm
    from cvxpy.atoms.suppfunc import SuppFuncAtom

    EQUALITIES = cp.constraints.Equality, cp.Zero
    INEQUALITIES = cp.constraints.Inequality, cp.NonNeg, cp.NonPos
    LINEAR = EQUALITIES + INEQUALITIES

_ENTRYWISE = (
    *(Elementwise, AddExpression, NegExpression, cp.multiply, DivExpression),
    *(index, special_index, Promote, cp.reshape, cp.transpose),
)


def is_affine_atom(node: Any) -> bool:
    """Whether it is affine in its arguments, whatever those are."""
    return isinstance(node, AffAtom)


def is_product(node: Any) -> bool:
    return isinstance(node, BinaryOperator)


def is_sum(node: Any) -> bool:
    """Whether it is `a + b + ...`."""
    return isinstance(node, AddExpression)


def is_entrywise(node: Any) -> bool:
    """Whether each of its entries depends on only one entry of each argument."""
    return isinstance(node, _ENTRYWISE)


def is_function_of_arguments(node: Any) -> bool:
    """False for a leaf, and for what holds a model of its own, such as an indicator."""
    return isinstance(node, Atom) and not isinstance(node, cp.perspective | SuppFuncAtom)


def is_quad_form(node: Any) -> bool:
    return isinstance(node, QuadForm)


def exponent(node: Any) -> float | None:
    """The p of `power(x, p)`. None for another node, or a p that is a parameter and may change."""
    if not isinstance(node, Power):
        return None
    with relying_on(_WHAT):
        return None if node.p.parameters() else float(node.p.value)


def norm_order(node: Any) -> float | None:
    """The p of `pnorm(x, p)`, or None for another node."""
    if not isinstance(node, Pnorm):
        return None
    with relying_on(_WHAT):
        return float(node.original_p)


def with_arguments(node: Any, arguments: list[Any]) -> Any:
    """The same atom of other arguments. A constraint keeps its id, and so its dual value."""
    if all(new is old for new, old in zip(arguments, node.args, strict=True)):
        return node
    with relying_on(_WHAT):
        copy = node.copy(arguments)
        if isinstance(node, cp.Constraint) and copy.id != node.id:
            raise LookupError("the copy of a constraint has another id")
    return copy
