"""The paper's six algorithms in dense NumPy, for costs ½ xᵀQx + qᵀx. Each yields every x."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

import coblock


@dataclass
class Quadratics:
    A: list
    Q: list
    q: list
    c: np.ndarray

    @classmethod
    def random(cls, blocks, seed=0, rows=5, columns=3):
        rng = np.random.default_rng(seed)
        roots = rng.normal(size=(blocks, columns, columns))
        return cls(
            A=list(rng.normal(size=(blocks, rows, columns))),
            Q=[root @ root.T + np.eye(columns) for root in roots],
            q=list(rng.normal(size=(blocks, columns))),
            c=rng.normal(size=rows),
        )

    @classmethod
    def without_cost(cls, matrix):
        """A column a block. With c ≠ 0, starting at zero is the counterexamples' nonzero start."""
        matrix = np.array(matrix, float)
        n = matrix.shape[1]
        columns = [matrix[:, [i]] for i in range(n)]
        return cls(columns, [np.zeros((1, 1))] * n, [np.zeros(1)] * n, matrix @ (1 + np.arange(n)))

    def block(self, i, **options):
        x = cp.Variable(self.q[i].size, name="x")
        cost = 0.5 * cp.quad_form(x, self.Q[i]) + self.q[i] @ x
        return coblock.Block(cost, couples={"rows": self.A[i] @ x}, **options)

    def blocks(self):
        return {f"b{i}": self.block(i) for i in range(len(self.A))}

    def couplings(self):
        return {"rows": coblock.Equals(self.c)}

    def zeros(self):
        return [np.zeros(q.size) for q in self.q], np.zeros(self.c.size)

    def residual(self, x):
        return sum(A @ xi for A, xi in zip(self.A, x, strict=True)) - self.c

    def argmin(self, i, x, lam, rho, P=None):
        """Of the augmented Lagrangian over block i, with the others at x."""
        A, P = self.A[i], 0 * self.Q[i] if P is None else P
        rest = self.residual(x) - A @ x[i]
        right = -self.q[i] + A.T @ (lam - rho * rest) + P @ x[i]
        return np.linalg.solve(self.Q[i] + rho * A.T @ A + P, right)


def two_block(p, rho):
    (x1, x2), lam = p.zeros()
    while True:
        x1 = p.argmin(0, [x1, x2], lam, rho)
        x2 = p.argmin(1, [x1, x2], lam, rho)
        lam = lam - rho * p.residual([x1, x2])
        yield [x1, x2]


def gauss_seidel(p, rho, orders=None):
    x, lam = p.zeros()
    while True:
        for i in next(orders) if orders else range(len(x)):
            x[i] = p.argmin(i, x, lam, rho)
        lam = lam - rho * p.residual(x)
        yield list(x)


def proximal_jacobian(p, rho, gamma, P):
    x, lam = p.zeros()
    while True:
        x = [p.argmin(i, x, lam, rho, P[i]) for i in range(len(x))]
        lam = lam - gamma * rho * p.residual(x)
        yield x


def jacobian(p, rho):
    return proximal_jacobian(p, rho, 1.0, [None] * len(p.A))


def variable_splitting(p, rho):
    n = len(p.A)
    z, lam = np.zeros((2, n, p.c.size))
    while True:
        x = [
            np.linalg.solve(Q + rho * A.T @ A, -q + A.T @ (lam[i] - rho * (z[i] - p.c / n)))
            for i, (A, Q, q) in enumerate(zip(p.A, p.Q, p.q, strict=True))
        ]
        gap = np.array([A @ xi for A, xi in zip(p.A, x, strict=True)]) - p.c / n
        z = lam / rho - gap
        z -= z.mean(axis=0)
        lam = lam - rho * (gap + z)
        yield x


def back_substitution(p, rho, alpha):
    x, lam = p.zeros()
    rest, identity = p.A[1:], np.eye(lam.size)
    lower = [[rho * Ai.T @ Aj * (j <= i) for j, Aj in enumerate(rest)] for i, Ai in enumerate(rest)]
    M = block_diag(np.block(lower), identity / rho)
    H = block_diag(*[rho * A.T @ A for A in rest], identity / rho)
    while True:
        guess = list(x)
        for i in range(len(x)):
            guess[i] = p.argmin(i, guess, lam, rho)
        v = np.concatenate([*x[1:], lam])
        v_guess = np.concatenate([*guess[1:], lam - rho * p.residual(guess)])
        v = v + np.linalg.solve(np.linalg.inv(H) @ M.T, alpha * (v_guess - v))
        *others, lam = np.split(v, np.cumsum([A.shape[1] for A in rest]))
        x = [guess[0], *others]
        yield guess
