"""Blocks of every kind under every kind of coupling, with the optimality conditions built in.

A block's cost is a bowl plus its prices times what it puts in. So u = 0 is its best answer to
those prices, and the couplings are stated to hold there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.ill_conditioned.bowls import BOWLS, Random
from benchmarks.ill_conditioned.case import Case
from coblock import Agree, AtLeast, AtMost, Block, Equals

_OF_BASELINES = 1e-2  # count towards the range of a row, since `tol` is relative to its values


@dataclass
class _Party:
    u: Any
    cost: Any
    constraints: list[Any]
    couples: dict[str, Any] = field(default_factory=dict)


class _Market:
    def __init__(self, rng: Random, priced: bool = True) -> None:
        self.rng, self.couplings = rng, dict[str, Any]()
        self._misses: list[Callable[[], Any]] = []
        self.parties = [self._party() for _ in range(rng.integers(2, 6))]
        for number in range(rng.integers(1, 3)):
            kind = (Equals, AtMost, AtLeast, Agree)[rng.integers(4)]
            self._couple(
                f"c{number}", kind, int(rng.integers(1, 4 if kind is Agree else 5)), priced
            )

    def _party(self) -> _Party:
        rng = self.rng
        x = cp.Variable(rng.integers(4, 8))
        origin = rng.normal(size=x.size) * 10 ** rng.choice([0, 0, 2, 4])
        u = cp.multiply(_units(rng, x.size), x) - origin
        return _Party(u, *BOWLS[rng.integers(len(BOWLS))](rng, u))

    def _couple(self, name: str, kind: Any, rows: int, priced: bool) -> None:
        rng, count = self.rng, len(self.parties)
        terms = [rng.normal(size=(rows, party.u.size)) @ party.u for party in self.parties]
        prices = np.tile(rng.normal(size=rows) * (rng.random(rows) < 0.8), (count, 1)) * priced
        slack, sign = np.zeros(rows), {AtMost: -1.0, AtLeast: 1.0}.get(kind, 0.0)
        if kind is Agree:
            prices = rng.normal(size=(count, rows)) * priced
            prices -= prices.mean(axis=0)
        elif sign:
            slack = rng.uniform(0.1, 1, rows) * (rng.random(rows) < 0.3)
            prices = sign * np.abs(prices) * (slack == 0)
        # Rows that must hold exactly may be nearly parallel.
        mixing = np.eye(rows)
        if not sign and rows > 1 and rng.random() < 0.4:
            mixing[1, :2] = 1.0, 10 ** rng.uniform(-3, -1)
        units = _units(rng, rows)
        baselines = rng.normal(size=(1 if kind is Agree else count, rows))
        baselines = np.broadcast_to(baselines * 10 ** rng.choice([0, 0, 2, 5]), (count, rows))
        for party, term, price, baseline in zip(
            self.parties, terms, prices, baselines, strict=True
        ):
            party.cost += price @ term
            party.couples[name] = cp.multiply(units, mixing @ term + baseline)
        c = units * (baselines.sum(axis=0) - sign * slack)
        self.couplings[name] = Agree() if kind is Agree else kind(c)

        def miss() -> Any:
            values = np.array([mixing @ term.value for term in terms])
            total = values.sum(axis=0)
            if kind is Agree:
                return np.ptp(values, axis=0)
            return -sign * total - slack if sign else np.abs(total)

        self._misses.append(lambda: miss() / (1 + _OF_BASELINES * np.abs(baselines).sum(axis=0)))

    def case(self, kind: str, status: str, money: float) -> Case:
        blocks = {
            f"b{i}": Block(money * party.cost, party.constraints, party.couples)
            for i, party in enumerate(self.parties)
        }

        def errors() -> tuple[float, float]:
            cost = sum(float(party.cost.value) for party in self.parties)
            return abs(cost), max(float(miss().max()) for miss in self._misses)

        return Case(kind, status, blocks, self.couplings, errors)


def _units(rng: Random, size: int) -> np.ndarray:
    """One unit for all, or one for each."""
    return np.resize(10 ** rng.uniform(-4, 4, rng.choice([1, size])), size)


def market(rng: Random, money: float) -> Case:
    return _Market(rng).case("market", "optimal", money)


def without_prices(rng: Random, money: float) -> Case:
    """Each block's own optimum happens to meet the couplings."""
    return _Market(rng, priced=False).case("no prices", "optimal", money)


def infeasible(rng: Random, money: float) -> Case:
    """One more coupling asks for a little, or a lot, more than limits of the blocks allow."""
    built, unit = _Market(rng), 10 ** rng.uniform(-4, 4)
    limits = rng.uniform(0, 0.3, len(built.parties))
    for party, limit in zip(built.parties, limits, strict=True):
        party.constraints.append(cp.sum(party.u) <= limit)
        party.couples["extra"] = unit * cp.sum(party.u)
    built.couplings["extra"] = AtLeast(unit * (limits.sum() + 10 ** rng.uniform(-3, 0)))
    return built.case("infeasible", "infeasible", money)


def unbounded(rng: Random, money: float) -> Case:
    """Two more blocks can trade without limit, and gain by it."""
    built, unit = _Market(rng), 10 ** rng.uniform(-4, 4)
    built.parties[0].couples["extra"] = unit * built.parties[0].u[0]
    for sign, price in ((1, 1.0), (-1, -1 - 10 ** rng.uniform(-2, 0))):
        amount = cp.Variable(nonneg=True)
        built.parties.append(_Party(amount, price * amount, [], {"extra": sign * unit * amount}))
    built.couplings["extra"] = Equals(0)
    return built.case("unbounded", "unbounded", money)
