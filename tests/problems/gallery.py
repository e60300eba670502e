"""Unlike problems that the default method must solve with no help."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from coblock import Agree, AtLeast, AtMost, Equals, Rows
from problems.problem import Problem

GALLERY = {}


def problem(build):
    GALLERY[build.__name__] = lambda seed=0: build(np.random.default_rng(seed))
    return build


@problem
def exchange(rng):
    p = Problem({"goods": Equals(np.zeros(15))})
    for i in range(8):
        x = cp.Variable(15)
        p.add(
            f"trader{i}",
            cp.sum_squares(rng.normal(size=(20, 15)) @ x - rng.normal(size=20)),
            goods=x,
        )
    return p


@problem
def exchange_at_zero_cost(rng):
    p, best = Problem({"goods": Equals(np.zeros(10))}), rng.normal(size=(6, 10))
    for i, point in enumerate(best - best.mean(axis=0)):
        x, c = cp.Variable(10), rng.normal(size=(8, 10))
        p.add(f"trader{i}", 0.5 * cp.sum_squares(c @ x - c @ point), goods=x)
    return p


@problem
def basis_pursuit(rng):
    a, sparse = rng.normal(size=(25, 60)), rng.normal(size=60) * (rng.random(60) < 0.1)
    p = Problem({"fit": Equals(a @ sparse)}, unique_prices=False)
    for i in range(4):
        x = cp.Variable(15)
        p.add(f"part{i}", cp.norm1(x), fit=a[:, 15 * i : 15 * i + 15] @ x)
    return p


@problem
def consensus_lasso(rng):
    p, truth = Problem({"w": Agree()}), rng.normal(size=20) * (rng.random(20) < 0.3)
    for i in range(4):
        w, a = cp.Variable(20), rng.normal(size=(15, 20))
        p.add(f"site{i}", cp.sum_squares(a @ w - a @ truth - 0.1 * rng.normal(size=15)), w=w)
    w = cp.Variable(20)
    p.add("penalty", 5 * cp.norm1(w), w=w)
    return p


@problem
def logistic_regression(rng):
    p, truth = Problem({"w": Agree()}), rng.normal(size=6)
    for i in range(3):
        w, a = cp.Variable(6), rng.normal(size=(30, 6))
        signs = np.sign(a @ truth + rng.normal(size=30))
        loss = cp.sum(cp.logistic(-(signs[:, None] * a) @ w))
        p.add(f"site{i}", loss + 0.1 * cp.sum_squares(w), w=w)
    return p


@problem
def support_vector_machine(rng):
    p, truth = Problem({"w": Agree()}), rng.normal(size=6)
    for i in range(4):
        w, a = cp.Variable(6), rng.normal(size=(25, 6))
        signs = np.sign(a @ truth + 0.5 * rng.normal(size=25))
        loss = cp.sum(cp.pos(1 - (signs[:, None] * a) @ w))
        p.add(f"site{i}", loss + 0.25 * cp.sum_squares(w), w=w)
    return p


@problem
def utility_maximisation(rng):
    p = Problem({"links": AtMost(rng.uniform(1, 10, 8))})
    for i in range(12):
        rate, route = cp.Variable(), rng.choice(8, 3, replace=False)
        p.add(f"flow{i}", -rng.uniform(1, 3) * cp.log(rate), links=Rows(route, rate * np.ones(3)))
    return p


@problem
def resource_lp(rng):
    p = Problem({"resources": AtMost(rng.uniform(8, 16, 5))})
    for i in range(6):
        x = cp.Variable(6, nonneg=True)
        limits = [x <= rng.uniform(1, 3, 6), rng.random((2, 6)) @ x <= 4]
        p.add(f"plant{i}", -rng.uniform(1, 5, 6) @ x, limits, resources=rng.random((5, 6)) @ x)
    return p


@problem
def transport_lp(rng):
    p = Problem({"demand": AtLeast(rng.uniform(50, 150, 7))})
    for i in range(5):
        x = cp.Variable(7, nonneg=True)
        p.add(
            f"depot{i}", rng.uniform(2, 20, 7) @ x, [cp.sum(x) <= rng.uniform(180, 260)], demand=x
        )
    return p


@problem
def storage(rng):
    hours = np.arange(24)
    p = Problem({"power": Equals(300 + 120 * np.sin(hours * np.pi / 12) + rng.normal(0, 10, 24))})
    for i, (linear, quadratic, most) in enumerate(
        [(20, 0.02, 250), (35, 0.05, 150), (80, 0.1, 100)]
    ):
        g = cp.Variable(24, nonneg=True)
        cost = linear * cp.sum(g) + quadratic * cp.sum_squares(g)
        p.add(f"unit{i}", cost, [g <= most, cp.abs(cp.diff(g)) <= 40], power=g)
    charge, discharge = cp.Variable(24, nonneg=True), cp.Variable(24, nonneg=True)
    level = 100 + cp.cumsum(0.95 * charge - discharge / 0.95)
    limits = [charge <= 50, discharge <= 50, level >= 0, level <= 250, level[-1] >= 100]
    p.add("battery", cp.Constant(0), limits, power=discharge - charge)
    return p


@problem
def robust_pca(rng):
    data = rng.normal(size=(7, 2)) @ rng.normal(size=(2, 6)) + 5 * (rng.random((7, 6)) < 0.1)
    p = Problem({"data": Equals(data)})
    low, sparse, noise = (cp.Variable((7, 6)) for _ in range(3))
    p.add("low rank", cp.normNuc(low), data=low)
    p.add("sparse", 0.4 * cp.sum(cp.abs(sparse)), data=sparse)
    p.add("noise", 2 * cp.sum_squares(noise), data=noise)
    return p


@problem
def watts_beside_tonnes(rng):
    p = Problem({"watts": Equals(rng.uniform(2, 4, 4) * 1e7), "tonnes": AtMost(7.0)})
    for i, dirt in enumerate([1.0, 0.5, 0.1]):
        x = cp.Variable(4, nonneg=True)
        cost = (1 + 2 * i) * cp.sum(x) + rng.uniform(0.2, 0.5) * cp.sum_squares(x)
        p.add(f"unit{i}", cost, watts=1e7 * x, tonnes=dirt * cp.sum(x))
    return p


@problem
def units_within_a_coupling(rng):
    units = 10.0 ** np.array([-3, -1, 0, 2, 4])
    p = Problem({"mixed": Equals(units * rng.uniform(1, 2, 5))})
    for i in range(4):
        x, a = cp.Variable(4), units[:, None] * rng.normal(size=(5, 4))
        p.add(f"part{i}", cp.sum_squares(x - rng.normal(size=4)) + cp.norm1(x), mixed=a @ x)
    return p


@problem
def units_in_the_variables(rng):
    p = Problem({"large": Equals(rng.uniform(1, 2, 3) * 1e4), "small": Equals([1e-3, 2e-3])})
    for i in range(3):
        x, y = cp.Variable(3, nonneg=True), cp.Variable(2, nonneg=True)
        cost = rng.uniform(1, 3) * cp.sum_squares(x / 1e4) + rng.uniform(1, 3) * cp.sum_squares(
            y * 1e3
        )
        p.add(f"part{i}", cost, [cp.sum(x) / 1e4 + cp.sum(y) * 1e3 <= 3.2], large=x, small=y)
    return p


@problem
def portfolio(rng):
    p = Problem({"market": AtMost(rng.uniform(0.3, 0.6, 10))})
    returns = rng.uniform(0.01, 0.1, 10)
    for i in range(4):
        x, risk = cp.Variable(10, nonneg=True), 0.1 * rng.normal(size=(10, 10))
        limits = [cp.sum(x) <= 1, cp.norm(risk @ x) <= rng.uniform(0.05, 0.12)]
        p.add(f"fund{i}", -(returns + 0.01 * rng.normal(size=10)) @ x, limits, market=x)
    return p


@problem
def geometric_median(rng):
    p = Problem({"place": Agree()})
    for i in range(7):
        x = cp.Variable(3)
        p.add(f"town{i}", rng.uniform(1, 2) * cp.norm(x - 100 * rng.normal(size=3)), place=x)
    return p


@problem
def nearest_correlation(rng):
    p, noisy = Problem({"matrix": Agree()}), rng.uniform(-1, 1, (5, 5))
    x, y = cp.Variable((5, 5), PSD=True), cp.Variable((5, 5))
    p.add("cone", cp.sum_squares(x - (noisy + noisy.T)), matrix=x)
    p.add("diagonal", 0.1 * cp.sum(cp.abs(y)), [cp.diag(y) == 1], matrix=y)
    return p


@problem
def maximum_entropy(rng):
    features, truth = rng.normal(size=(4, 30)), rng.dirichlet(np.ones(30))
    p = Problem({"moments": Equals(features @ truth), "mass": Equals(1.0)})
    for i in range(3):
        x = cp.Variable(10)
        p.add(f"part{i}", -cp.sum(cp.entr(x)), moments=features[:, i::3] @ x, mass=cp.sum(x))
    return p


@problem
def network_flow(rng):
    """Sparse and rank-deficient: the rows of an incidence matrix sum to zero."""
    nodes, supply = 12, rng.normal(size=12)
    p = Problem({"nodes": Equals(supply - supply.mean())}, unique_prices=False)
    for i in range(3):
        tails = np.arange(nodes)
        heads = (tails + 1 + 2 * i) % nodes
        incidence = sp.eye(nodes, format="csc")[:, tails] - sp.eye(nodes, format="csc")[:, heads]
        f = cp.Variable(nodes)
        cost = rng.uniform(0.5, 2, nodes) @ cp.huber(f, 0.3)
        p.add(f"operator{i}", cost, [cp.abs(f) <= 1], nodes=incidence @ f)
    return p


@problem
def denoising_chain(rng):
    signal = np.repeat(rng.normal(size=8), 6) + 0.2 * rng.normal(size=48)
    p = Problem({f"seam{i}": Agree() for i in range(5)})
    for i in range(6):
        x = cp.Variable(9)
        seams = {f"seam{j}": end for j, end in ((i - 1, x[0]), (i, x[-1])) if 0 <= j < 5}
        p.add(f"piece{i}", cp.sum_squares(x[:8] - signal[8 * i : 8 * i + 8]) + cp.tv(x), **seams)
    return p


@problem
def every_kind(rng):
    p = Problem(
        {
            "balance": Equals(rng.normal(size=4)),
            "cap": AtMost([0.5, 50.0]),
            "floor": AtLeast(2.0),
            "shared": Agree(),
        }
    )
    for i in range(3):
        x = cp.Variable(8)
        p.add(
            f"part{i}",
            cp.sum_squares(x - 1 - rng.normal(size=8)) + 0.5 * cp.norm1(x),
            [x <= 3],
            balance=rng.normal(size=(4, 8)) @ x + 0.1 * i,
            cap=x[:2],
            floor=-x[2] + 0.5,
            shared=x[6:],
        )
    return p


@problem
def tiny_costs(rng):
    p = Problem({"load": Equals(rng.uniform(500, 900, 6))})
    for i in range(5):
        x = cp.Variable(6, nonneg=True)
        cost = 1e-5 * (rng.uniform(1, 3, 6) @ x + 1e-3 * cp.sum_squares(x))
        p.add(f"unit{i}", cost, [x <= 300], load=x)
    return p


@problem
def merit_order(rng):
    p = Problem({"load": Equals(rng.uniform(2000, 7000, 12))})
    for i in range(15):
        x = cp.Variable(12, nonneg=True)
        p.add(f"unit{i}", rng.uniform(1e3, 9e4) * cp.sum(x), [x <= rng.uniform(400, 900)], load=x)
    return p
