"""A problem compiled, with the rows of its couplings and definitions found."""

from collections import defaultdict
from collections.abc import Container
from copy import copy
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from coblock.agents.blocks.cvxpy_adapter.expressions import EQUALITIES, LINEAR
from coblock.agents.blocks.modelling.compiled import Compiled
from coblock.agents.blocks.modelling.model import Model
from coblock.protocols.arrays import Ints
from coblock.protocols.errors import listing
from coblock.splitting.finding.structure import Definitions, Structure
from coblock.splitting.restating.totals import Totals


@dataclass(frozen=True)
class CouplingRows:
    """The rows `G y = h` or `G y ≤ h` of a coupling."""

    name: str
    rows: Ints  # of the program, in the constraint's shape; −1 where the bound is infinite
    equality: bool
    sign: float  # −1 if the user wrote it as a lower bound
    defines: bool = False  # whether it is of our own making


class Restatement:
    """A checked model and its couplings. It can be compiled with variables for any of its terms."""

    def __init__(
        self, model: Model, coupling: dict[str, Any], names: dict[int, str] | None = None
    ) -> None:
        self.model, self.coupling = model, dict[str, Any]()
        self.names = [(names or {}).get(v.id) or v.name() for v in model.variables]
        for name, constraint in coupling.items():
            sides = model.sides.get(constraint.id)
            halves = [f"{name} (upper)", f"{name} (lower)"] if sides else [name]
            self.coupling |= zip(halves, sides or [constraint], strict=True)
        self.totals = Totals(model.cost, self.coupling)

    def has_shared_terms(self) -> bool:
        """Whether that is likely before anything is compiled."""
        if not self.coupling or self.totals.arguments_in_couplings():
            return True
        # Terms of the parties' own would have about an argument for each row of a matrix.
        rows = sum(v.shape[0] if v.ndim > 1 else 1 for v in self.model.variables)
        return 0 < 4 * self.totals.arguments_in_cost() < rows


class CompiledProblem:
    """`terms` are the ids of those that get variables; None stands for all.

    With `beside_cones`, smooth terms are kept as they are even if the problem has cones.
    """

    def __init__(
        self, restatement: Restatement, terms: Container[int] | None, beside_cones: bool = True
    ) -> None:
        self.terms = terms
        cost, coupling, self.definitions = restatement.totals.restated(terms)
        conditions = {c.id: c for c in restatement.model.conditions}
        conditions |= {c.id: c for c in coupling.values()}
        model = copy(restatement.model)
        model.cost = cost
        model.conditions = [*conditions.values(), *(d.constraint for d in self.definitions)]
        self.compiled = compiled = Compiled.of(model, once=True, beside_cones=beside_cones)
        self.program, self.variables = compiled.program, model.variables
        self.names = restatement.names

        linear = {name: c for name, c in coupling.items() if isinstance(c, LINEAR)}
        self.couplings = [
            CouplingRows(name, rows, isinstance(c, EQUALITIES), _sign(c))
            for (name, c), rows in zip(
                linear.items(), compiled.rows([*linear.values()]), strict=True
            )
        ]
        named = _joined([coupling.rows for coupling in self.couplings])
        defining = compiled.rows([d.constraint for d in self.definitions])
        self.structure = Structure(
            self.program, compiled.columns(self.variables), named[named >= 0], self._rows(defining)
        )
        self.couplings += self._defining_couplings(defining, set(restatement.coupling))

    def _rows(self, defining: list[Ints]) -> Definitions:
        listed = self.definitions
        own = self.compiled.columns([d.variable for d in listed])
        columns = [np.broadcast_to(at, rows.shape) for at, rows in zip(own, defining, strict=True)]
        rows = _joined(defining)
        number = np.repeat(np.arange(len(listed)), [part.size for part in defining])[rows >= 0]
        first: dict[tuple[int, int], int] = {}
        atoms = [first.setdefault((id(d.term), d.depth), at) for at, d in enumerate(listed)]
        return Definitions(
            rows[rows >= 0],
            _joined(columns)[rows >= 0],
            np.array(atoms, np.int64)[number],
            np.array([d.depth for d in listed], np.int64)[number],
            np.array([d.source is not None for d in listed], bool)[number],
            np.array([d.is_epigraph for d in listed], bool)[number],
        )

    def _defining_couplings(self, defining: list[Ints], taken: set[str]) -> list[CouplingRows]:
        """One for each kind of term, since a coupling's rows share the level of their penalty."""
        kinds: dict[tuple[Any, ...], list[tuple[Ints, str | None]]] = defaultdict(list)
        for d, rows in zip(self.definitions, defining, strict=True):
            equality = isinstance(d.constraint, EQUALITIES)
            kinds[equality, d.source is None, type(d.term), d.depth].append((rows, d.source))
        found = []
        for (equality, *_), members in kinds.items():
            parts, sources = [rows for rows, _ in members], {source: 0 for _, source in members}
            places = listing(((source or "the objective")[:150] for source in sources), 1)
            name = stem = f"totals of {places}"
            copies = 1
            while name in taken:
                copies += 1
                name = f"{stem} ({copies})"
            taken.add(name)
            found.append(CouplingRows(name, _joined(parts), equality, 1.0, defines=True))
        return found


def _sign(constraint: Any) -> float:
    return -1.0 if isinstance(constraint, cp.NonNeg) or constraint.args[0].is_constant() else 1.0


def _joined(arrays: list[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *map(np.ravel, arrays)])
