"""A party's own order of entries, and the run's, under a full metric too."""

import cvxpy as cp
import numpy as np

import coblock
from coblock.agents.masked.ordering import RowOrder
from coblock.protocols.wire import messages as m


def test_a_question_and_its_answer_mean_the_same_in_either_order():
    rng = np.random.default_rng(0)
    blocks = [
        m.BlockInfo(n, (m.Touch("c", (k,), None, np.arange(k) + 1.0),))
        for n, k in (("a", 4), ("b", 3))
    ]
    order = RowOrder(blocks, place := np.array([2, 0, 3, 1, 3, 1, 2]))
    assert order.place.tolist() == [0, 1, 2, 3, 1, 2, 3]
    assert [own.touches[0].units.tolist() for own in order.blocks] == [[2, 4, 1, 3], [2, 3, 1]]
    target, root = rng.normal(size=7), rng.normal(size=(3, 3))
    metric = m.FullMetric(1, [None, root.ravel()])
    asked = order.for_blocks(m.Prox(target, 1.0 * order.place, metric=metric))
    assert asked.rho.tolist() == place.tolist()
    values = np.append(asked.target[:4], asked.metric.roots[1].reshape(3, 3) @ asked.target[4:])
    reply = order.from_blocks(m.Reply(0, 0, values=values, jacobians=asked.metric.roots))
    np.testing.assert_allclose(reply.values, np.append(target[:4], root @ target[4:]))
    assert reply.jacobians[0] is None and reply.jacobians[1].tolist() == root.ravel().tolist()


def test_parties_that_list_their_rows_in_other_orders_get_their_own_values_and_prices():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3, 6, 6)) * np.logspace(0, 1.5, 6)
    orders, demand = [rng.permutation(6) for _ in factors], rng.normal(size=6)
    blocks = {}
    for number, (factor, rows) in enumerate(zip(factors, orders, strict=True)):
        x = cp.Variable(6)
        blocks[f"p{number}"] = coblock.Block(
            cp.sum_squares(factor @ x) / 2, [], {"c": coblock.Rows(rows, x[rows])}
        )
    result = coblock.solve(blocks, {"c": coblock.Equals(demand)}, privacy="masked", tol=1e-8)
    inverses = np.linalg.inv(factors.transpose(0, 2, 1) @ factors)
    prices = np.linalg.solve(inverses.sum(axis=0), demand)
    np.testing.assert_allclose(result.prices["c"], prices, rtol=1e-4)
    for name, inverse, rows in zip(blocks, inverses, orders, strict=True):
        np.testing.assert_allclose(result.values["c"][name], (inverse @ prices)[rows], atol=1e-4)
