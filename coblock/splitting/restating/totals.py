"""A variable for the argument of a term, so that the term can go to a block of its own.

A *term* is a function in the cost or in a coupling that may tie entries together. `f(e)` becomes
`f(s)` with the *definition* `s = e`, or `s ≥ e` where e is convex. That is the sharing form of
Boyd et al. (2011), section 7.3. A maximum becomes its epigraph variable, `t ≥ e`.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from coblock.agents.blocks.cvxpy_adapter import expressions as nodes
from coblock.splitting.restating.separable import separated

_EXTREMA = cp.max, cp.min, cp.maximum, cp.minimum


@dataclass(frozen=True)
class Definition:
    constraint: Any
    variable: Any  # it broadcasts to the constraint's shape
    term: Any  # the atom, as it stood in the problem
    depth: int  # 1, and one more than any term inside it
    source: str | None  # the name of the coupling that it is in, or None for the cost
    is_epigraph: bool = False


class Totals:
    """Restates the cost and the couplings of one problem, as often as asked."""

    def __init__(self, cost: Any, coupling: dict[str, Any]) -> None:
        self._cost = separated(cost, is_cost=True)
        self._coupling = {name: separated(c, is_cost=False) for name, c in coupling.items()}
        self._separated: dict[int, Any] = {}  # kept, so that a term has one id in every restatement
        self._inside: dict[int, list[int]] = {}  # the terms that each depends on directly

    def arguments_in_couplings(self) -> int:
        """The entries of the arguments of their outermost terms."""
        return sum(map(_arguments, self._coupling.values()))

    def arguments_in_cost(self) -> int:
        return _arguments(self._cost)

    def restated(
        self, wanted: Container[int] | None
    ) -> tuple[Any, dict[str, Any], list[Definition]]:
        """The cost, the couplings and the definitions, for the terms with these ids or for all."""
        self._wanted, self._definitions = wanted, list[Definition]()
        self._done: dict[int, tuple[Any, int]] = {}
        self._variables: dict[int, tuple[Any, int]] = {}  # and the term that defined each
        if wanted is not None and not wanted:
            return self._cost, self._coupling, []
        coupling = {name: self._restate(c, name, [])[0] for name, c in self._coupling.items()}
        return self._restate(self._cost, None, [])[0], coupling, self._definitions

    def enclosing(self, terms: set[int]) -> set[int]:
        """These terms and all around them, which could not tell the sign of a new variable."""
        found = set(terms)
        for term, inside in self._inside.items():  # inner ones come first
            if not found.isdisjoint(inside):
                found.add(term)
        return found

    def _restate(self, node: Any, source: str | None, met: list[int]) -> tuple[Any, int]:
        """The node and its depth. The outermost terms in it are added to `met`."""
        if _is_plain(node):
            return node, 0
        if not _is_term(node):
            parts = [self._restate(argument, source, met) for argument in node.args]
            arguments, depths = zip(*parts, strict=True)
            return nodes.with_arguments(node, list(arguments)), max(depths)
        met.append(id(node))
        if self._wanted is not None and id(node) not in self._wanted:
            return node, 0
        if id(node) not in self._done:
            self._done[id(node)] = self._define(node, source)
        return self._done[id(node)]

    def _define(self, term: Any, source: str | None) -> tuple[Any, int]:
        inside: list[int] = []
        given = list(_operands(term))
        parts = [self._operand(argument, term, source, inside) for argument in given]
        arguments, depth = [part for part, _ in parts], 1 + max(depth for _, depth in parts)
        self._inside[id(term)] = inside

        if isinstance(term, _EXTREMA):
            bound, is_max = (
                cp.Variable(_epigraph_shape(term)),
                isinstance(term, cp.max | cp.maximum),
            )
            for argument in arguments:
                constraint = argument <= bound if is_max else argument >= bound
                self._definitions.append(Definition(constraint, bound, term, depth, source, True))
            return bound if bound.shape == term.shape else cp.reshape(bound, term.shape, "F"), depth

        varying = [at for at, argument in enumerate(given) if not argument.is_constant()]
        for at in varying:
            # One total under several terms has one variable.
            key = id(given[at]) if len(varying) == 1 else len(self._definitions)
            if key not in self._variables:
                total = self._variable_for(arguments[at], given[at], term, depth, source)
                self._variables[key] = total, id(term)
            arguments[at], first = self._variables[key]
            inside.append(first)
        return nodes.with_arguments(term, arguments), depth

    def _operand(
        self, given: Any, term: Any, source: str | None, inside: list[int]
    ) -> tuple[Any, int]:
        if id(given) not in self._separated:
            self._separated[id(given)] = separated(given, is_cost=False)
        argument, depth = self._restate(self._separated[id(given)], source, inside)
        if given.is_affine() or not nodes.is_sum(given):
            return argument, depth
        # Each entry of such a sum is most often one party's, as a delay is in `max(delays)`.
        return self._variable_for(argument, given, term, depth + 1, source), depth + 1

    def _variable_for(
        self, argument: Any, given: Any, term: Any, depth: int, source: str | None
    ) -> Any:
        """By the rules of DCP, the term presses the variable against an argument that is curved."""
        variable = cp.Variable(argument.shape)
        if given.is_affine():
            constraint = argument == variable
        else:
            constraint = argument <= variable if given.is_convex() else argument >= variable
        self._definitions.append(Definition(constraint, variable, term, depth, source))
        return variable


def _is_plain(node: Any) -> bool:
    """Whether it is plain to see that no term is in it."""
    if isinstance(node, cp.Constraint):
        return False
    return bool(node.is_constant() or not nodes.is_function_of_arguments(node) or _untied(node))


def _untied(node: Any) -> bool:
    """Whether it ties no entries: each of its own has one entry of a variable, or it adds such."""
    adds_up = isinstance(node, cp.norm1) or (
        isinstance(node, cp.quad_over_lin) and node.args[1].is_constant()
    )
    return _picks(node.args[0] if adds_up else node)


def _picks(node: Any) -> bool:
    varying = [argument for argument in node.args if not argument.is_constant()]
    if not varying:
        return isinstance(node, cp.Variable)
    return len(varying) == 1 and nodes.is_entrywise(node) and _picks(varying[0])


def _is_term(node: Any) -> bool:
    if isinstance(node, cp.Constraint):
        return not isinstance(node, nodes.LINEAR)
    # A running sum is affine, but cvxpy compiles it to constraints that tie its entries.
    return isinstance(node, cp.cumsum) or not nodes.is_affine_atom(node)


def _arguments(node: Any) -> int:
    if _is_plain(node):
        return 0
    return sum(argument.size if _is_term(node) else _arguments(argument) for argument in node.args)


def _operands(term: Any) -> Iterator[Any]:
    """Its arguments, with `maximum(maximum(a, b), c)` taken as one maximum of three."""
    for argument in term.args:
        nested = isinstance(term, cp.maximum | cp.minimum) and type(argument) is type(term)
        if nested and argument.shape == term.shape:
            yield from _operands(argument)
        else:
            yield argument


def _epigraph_shape(term: Any) -> tuple[int, ...]:
    if not isinstance(term, cp.max | cp.min):
        return tuple(term.shape)
    if term.axis is None:
        return ()
    shape = term.args[0].shape
    axes = {axis % len(shape) for axis in (term.axis if type(term.axis) is tuple else [term.axis])}
    return tuple(1 if axis in axes else length for axis, length in enumerate(shape))
