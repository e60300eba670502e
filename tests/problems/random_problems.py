"""Seeded problems of any size, scale and kind: solvable ones, and ones made not to be."""

import cvxpy as cp
import numpy as np

from coblock import Agree, AtLeast, AtMost, Equals, Rows
from problems.problem import Problem


def _cost(rng, x, linear):
    n = x.size
    extras = [
        lambda: cp.sum_squares(x) * 10 ** rng.uniform(-2, 1),
        lambda: cp.norm1(x - 0.5),
        lambda: cp.sum_squares(rng.normal(size=(2, n)) @ x),
        lambda: cp.norm(x - rng.normal(size=n)),
        lambda: cp.sum(cp.exp(x)),
    ]
    return rng.normal(size=n) @ x + (0 if linear else extras[rng.integers(len(extras))]())


def solvable(seed):
    """Boxed variables, and couplings that a random point inside the boxes meets."""
    rng = np.random.default_rng(seed)
    money, linear = 10 ** rng.uniform(-2, 4), rng.random() < 0.4
    totals = {f"c{k}": np.zeros(rng.integers(1, 7)) for k in range(rng.integers(1, 4))}
    units = {name: 10 ** rng.uniform(-3, 4) for name in totals}
    p = Problem({"shared": Agree()} if rng.random() < 0.3 else {}, unique_prices=False)
    for i in range(rng.integers(2, 6)):
        x = cp.Variable(rng.integers(2, 9))
        inside = np.append(0.5, rng.uniform(0.1, 0.9, x.size - 1))
        couples = {"shared": x[0]} if "shared" in p.couplings else {}
        for name, total in totals.items():
            rows = rng.permutation(total.size)[: rng.integers(1, total.size + 1) if i else None]
            a, b = (units[name] * rng.normal(size=s) for s in ((rows.size, x.size), rows.size))
            total[rows] += a @ inside + b
            couples[name] = Rows(rows, a @ x + b)
        p.add(f"b{i}", money * _cost(rng, x, linear), [x >= 0, x <= 1], **couples)
    p.couplings |= {n: [Equals, AtMost, AtLeast][rng.integers(3)](c) for n, c in totals.items()}
    return p


def infeasible(seed):
    """One more coupling asks for a little, or a lot, more than the rest allows."""
    p, rng = solvable(seed), np.random.default_rng([seed, 1])
    p.couplings["extra"] = AtLeast(-1e3)
    terms = {}
    for name, (cost, _, couples) in p.parts.items():
        (x,) = cost.variables()
        couples["extra"] = terms[name] = rng.uniform(0.5, 1.5, x.size) @ x
    greedy = {name: (-terms[name], *part[1:]) for name, part in p.parts.items()}
    most = -Problem(p.couplings, greedy).central()[1]
    p.couplings["extra"] = AtLeast(most * (1 + 10 ** rng.uniform(-3, 0)))
    return p


def unbounded(seed):
    """Two more blocks can trade without limit, and gain by it."""
    p, rng = solvable(seed), np.random.default_rng([seed, 2])
    direction = rng.normal(size=p.couplings["c0"].c.size) * np.abs(p.couplings["c0"].c).max()
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    price = abs(p.central()[1]) + 1
    p.add("buyer", -price * (2.1 + rng.random()) * x, c0=direction * x)
    p.add("seller", price * y, c0=-0.5 * direction * y)
    return p
