"""A block as plain matrices."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import sparse

from coblock.protocols.arrays import Floats, Ints

Sparse: TypeAlias = sparse.csr_array


@dataclass(frozen=True)
class Cones:
    """The cones of a program's rows, in their order. Conventions are Clarabel's."""

    zero: int = 0
    nonneg: int = 0
    second_order: list[int] = field(default_factory=list)
    semidefinite: list[int] = field(default_factory=list)  # the side of each matrix
    exponential: int = 0
    power: list[list[float]] = field(default_factory=list)  # the exponents of each

    @property
    def linear(self) -> int:
        return self.zero + self.nonneg

    def sizes(self) -> Ints:
        """The number of rows of each cone, with a cone for every linear row."""
        curved = [
            *self.second_order,
            *(side * (side + 1) // 2 for side in self.semidefinite),
            *[3] * self.exponential,
            *(len(exponents) + 1 for exponents in self.power),
        ]
        return np.concatenate([np.ones(self.linear, np.int64), np.array(curved, np.int64)])


@dataclass(frozen=True)
class Program:
    """The cost `½ yᵀP y + qᵀy`, the constraint `h − G y ∈ cones`, and the entries `A y + b`."""

    P: Sparse
    q: Floats
    G: Sparse
    h: Floats
    cones: Cones
    A: Sparse
    b: Floats

    def entries(self, y: Floats) -> Floats:
        return self.A @ y + self.b

    @staticmethod
    def free(A: Sparse) -> "Program":
        """No cost, no constraint and no offset."""
        entries, n = A.shape
        P, G = Sparse((n, n)), Sparse((0, n))
        return Program(P, np.zeros(n), G, np.zeros(0), Cones(), A, np.zeros(entries))


@dataclass(frozen=True)
class Solution:
    y: Floats
    z: Floats  # the multiplier of each row of G
