"""The mistakes that a cvxpy model can hold, each refused by name."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from coblock.agents.blocks.cvxpy_adapter.expressions import INEQUALITIES, is_affine_atom, is_product
from coblock.agents.blocks.rows import Rows
from coblock.protocols.arrays import Floats, Ints
from coblock.protocols.errors import InputError, listing

_RULES = "by cvxpy's rules (DCP)"


def cost(given: Any) -> Any:
    """The scalar expression to minimise."""
    maximise = isinstance(given, cp.Maximize)
    if isinstance(given, cp.Minimize | cp.Maximize):
        given = given.args[0]
    expression = _expression("The cost", given)
    if expression.size != 1:
        raise InputError(f"The cost must be a scalar, not of shape {expression.shape}: use cp.sum.")
    if not (expression.is_concave() if maximise else expression.is_convex()):
        wanted = "concave" if maximise else "convex"
        raise InputError(f"The cost is not {wanted} {_RULES}: see {_culprit(expression)}.")
    return -expression if maximise else expression


def constraints(given: Any) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, Mapping):
        raise InputError("The constraints must be a list, not a dict. Is `couples=` missing?")
    several = isinstance(given, Iterable) and not isinstance(given, cp.Expression | str)
    listed = list(given) if several else [given]
    for position, constraint in enumerate(listed):
        place = f"constraints[{position}]"
        if isinstance(constraint, bool | np.bool_ | np.ndarray):
            raise InputError(f"{place} is a plain True or False: it compares no cvxpy variable.")
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"{place} is a {type(constraint).__name__}, not a cvxpy constraint.")
        if isinstance(constraint, cp.constraints.FiniteSet):
            raise InputError(f"{place} is a FiniteSet, which is not convex.")
        if not constraint.is_dcp():
            raise InputError(f"{place} is not convex {_RULES}: see {_culprit(constraint)}.")
    return listed


def couples(given: Any) -> tuple[dict[str, Any], dict[str, Ints | None]]:
    """By coupling: the affine expression, and the rows where it goes (None for all)."""
    if not isinstance(given, Mapping) or not given:
        raise InputError("A Block needs couples={coupling name: affine expression}.")
    expressions, rows = {}, {}
    for name, entry in given.items():
        place = f"The expression coupled to {name!r}"
        if isinstance(entry, Rows) and entry.expression is None:
            raise InputError(f"{place} is missing: write Rows(index, expression).")
        expression = _expression(place, entry.expression if isinstance(entry, Rows) else entry)
        if not expression.is_affine():
            raise InputError(
                f"{place} is not affine: {quote(expression)}. "
                "Couple a new variable, and bound it by this expression in the constraints."
            )
        expressions[name] = expression
        rows[name] = _rows(name, entry, expression) if isinstance(entry, Rows) else None
    return expressions, rows


def _rows(name: str, entry: Rows, expression: Any) -> Ints:
    try:
        rows = entry.positions(expression.shape)
    except InputError as error:
        raise InputError(f"Coupling {name!r}: {error}") from None
    if rows.size and expression.size % rows.size:
        raise InputError(
            f"Rows gives {rows.size} rows of coupling {name!r}, "
            f"which do not fit an expression of shape {expression.shape}."
        )
    distinct, counts = np.unique(rows, return_counts=True)
    if distinct.size < rows.size:
        raise InputError(
            f"Rows repeats row {listing(distinct[counts > 1])} of coupling {name!r}: "
            "add those entries up instead."
        )
    return rows


def variable(leaf: Any) -> None:
    for kind in ("boolean", "integer"):
        if leaf.attributes[kind] is not False and leaf.attributes[kind] is not None:
            raise InputError(
                f"Variable {leaf.name()!r} is {kind}, so the block is not convex. "
                "Relax it to a continuous one with bounds."
            )
    if leaf.is_complex():
        raise InputError(
            f"Variable {leaf.name()!r} is complex: use one each for the real and imaginary parts."
        )


def parameter_value(parameter: Any, value: Any) -> Floats:
    """`value` in the parameter's shape, if the parameter may take it."""
    name, array = parameter.name(), np.array(value, dtype=float)
    if array.size != parameter.size:
        raise InputError(f"Parameter {name!r} has {parameter.size} entries, not {array.size}.")
    if np.isnan(array).any():
        raise InputError(f"Parameter {name!r} holds NaN.")
    array = array.reshape(parameter.shape)
    if all(value is None or value is False for value in parameter.attributes.values()):
        return array
    try:
        with np.errstate(invalid="ignore"):
            cp.Parameter(parameter.shape, **parameter.attributes).value = array
    except ValueError as error:
        raise InputError(f"Parameter {name!r} cannot take this value. {error}") from None
    return array


def constants(part: Any) -> Iterator[tuple[Any, bool]]:
    """The largest expressions without a variable, and whether each bounds an inequality."""
    pending, seen = [(part, isinstance(part, INEQUALITIES))], set()
    while pending:
        node, is_bound = pending.pop()
        if (id(node), is_bound) in seen:
            continue
        seen.add((id(node), is_bound))
        if isinstance(node, cp.Expression) and node.is_constant():
            yield node, is_bound
            continue
        adds = is_affine_atom(node) and not is_product(node)
        keeps = isinstance(node, INEQUALITIES) or (is_bound and adds)
        pending.extend((argument, keeps) for argument in node.args)


def numbers(place: str, node: Any, is_bound: bool) -> None:
    """Refuse NaN and complex data, and infinity anywhere but as the bound of an inequality."""
    with np.errstate(all="ignore"):
        value = node.value
    if value is None:
        return
    data = value.tocoo().data if hasattr(value, "tocoo") else np.asarray(value)
    if np.iscomplexobj(data):
        raise InputError(f"{place} holds complex numbers.")
    bad = np.isnan(data) if is_bound else ~np.isfinite(data)
    if bad.any():
        what = "NaN" if np.isnan(data[bad]).any() else "infinity"
        names = listing(repr(parameter.name()) for parameter in node.parameters())
        source = f"parameter {names}" if names else f"a constant of shape {node.shape}"
        if data.shape == node.shape != ():
            source += f", at index {np.argwhere(bad)[0].tolist()}"
        raise InputError(f"{place} holds {what}, in {source}.")


def _expression(place: str, given: Any) -> Any:
    if isinstance(given, cp.Expression):
        return given
    if sparse.issparse(given):
        return cp.Constant(given)
    try:
        array = None if isinstance(given, cp.Constraint) else np.asarray(given)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "iuf":
        advice = " Join its items with cp.hstack or sum." if isinstance(given, list | tuple) else ""
        raise InputError(
            f"{place} must be a cvxpy expression or numbers, not {type(given).__name__}.{advice}"
        )
    if not array.size:
        raise InputError(f"{place} is empty.")
    return cp.Constant(array.astype(float))


def _culprit(node: Any) -> str:
    """The smallest part that breaks the rules."""
    while inner := [argument for argument in node.args if not argument.is_dcp()]:
        node = inner[0]
    return quote(node)


def quote(node: Any) -> str:
    text = " ".join(str(node).split())
    return text if len(text) <= 120 else f"{text[:70]} ... {text[-45:]}"
