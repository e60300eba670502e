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

    @property
    def is_epigraph(self) -> bool:
        return isinstance(self.term, _EXTREMA)


class Totals:
    """Restates the cost and the couplings of one problem, as often as asked."""

    def __init__(self, cost: Any, coupling: dict[str, Any]) -> None:
        self._cost = separated(cost, is_cost=True)
        self._coupling = {name: separated(c, is_cost=False) for name, c in coupling.items()}
        self._separated: dict[int, Any] = {}  # kept, so that a term has one id in every restatement
        self._inside: dict[int, list[int]] = {}  # the terms directly inside each

    def in_couplings(self) -> bool:
        """Whether a coupling has a term."""
        return any(map(_has_term, self._coupling.values()))

    def in_cost(self) -> bool:
        return _has_term(self._cost)

    def restated(
        self, wanted: Container[int] | None
    ) -> tuple[Any, dict[str, Any], list[Definition]]:
        """The cost, the couplings and the definitions, for the terms with these ids or for all."""
        self._wanted, self._definitions = wanted, list[Definition]()
        self._done: dict[int, tuple[Any, int]] = {}
        self._variables: dict[int, Any] = {}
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
        for argument in given:
            if id(argument) not in self._separated:
                self._separated[id(argument)] = separated(argument, is_cost=False)
        parts = [self._restate(self._separated[id(a)], source, inside) for a in given]
        depth = 1 + max(depth for _, depth in parts)
        self._inside[id(term)] = inside

        def define(constraint: Any, variable: Any) -> None:
            self._definitions.append(Definition(constraint, variable, term, depth, source))

        if isinstance(term, _EXTREMA):
            bound = cp.Variable(_epigraph_shape(term))
            for argument, _ in parts:
                below = isinstance(term, cp.max | cp.maximum)
                define(argument <= bound if below else argument >= bound, bound)
            return bound if bound.shape == term.shape else cp.reshape(bound, term.shape, "F"), depth

        arguments, alone = [], sum(not argument.is_constant() for argument in given) == 1
        for original, (argument, _) in zip(given, parts, strict=True):
            if original.is_constant():
                arguments.append(original)
            elif alone and id(original) in self._variables:  # one total, under several terms
                arguments.append(self._variables[id(original)])
            else:
                arguments.append(total := cp.Variable(argument.shape))
                if original.is_affine():
                    define(argument == total, total)
                else:
                    define(argument <= total if original.is_convex() else argument >= total, total)
                if alone:
                    self._variables[id(original)] = total
        return nodes.with_arguments(term, arguments), depth


def _is_plain(node: Any) -> bool:
    """Whether it is plain to see that no term is in it."""
    if isinstance(node, cp.Constraint):
        return False
    return bool(node.is_constant() or not nodes.is_function_of_arguments(node) or _untied(node))


def _untied(node: Any) -> bool:
    """Whether each entry depends on one entry of a variable, or it adds up functions of such."""
    varying = [argument for argument in node.args if not argument.is_constant()]
    if not varying:
        return isinstance(node, cp.Variable)
    adds_up = isinstance(node, cp.norm1) or (
        isinstance(node, cp.quad_over_lin) and node.args[1].is_constant()
    )
    return len(varying) == 1 and (adds_up or nodes.is_entrywise(node)) and _picks(varying[0])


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


def _has_term(node: Any) -> bool:
    return not _is_plain(node) and (_is_term(node) or any(map(_has_term, node.args)))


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
