"""Planning and allocation: kinds from the examples of mpi-sppy, OSBDO, DeDe and a2dr."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.real_problems.power import incidence_matrix
from benchmarks.real_problems.problem import Part, Problem, Random
from coblock import Agree, AtMost, Equals

# Columns: wheat, corn and sugar beet. 1e5 stands for "not for sale" and for "no quota".
_CROPS = {
    "tons an acre": [2.5, 3, 20],
    "planting": [150, 230, 260],
    "buying": [238, 210, 1e5],
    "selling": [170, 150, 36],
    "selling over quota": [0, 0, 10],
    "quota": [1e5, 1e5, 6000],
    "feed": [200, 240, 0],
}


def farmer(rng: Random, scenarios: int = 100, farms: int = 4) -> Problem:
    """Birge and Louveaux's two-stage LP. With three scenarios and one farm it costs −108,390."""
    crop, parts = {name: np.tile(row, farms) for name, row in _CROPS.items()}, {}
    for scenario in range(scenarios):
        fertility = crop["tons an acre"] * (0.8 + 0.2 * (scenario % 3))
        if scenario >= 3:
            fertility += rng.random(3 * farms)
        acres, bought, sold, dumped = (cp.Variable(3 * farms, nonneg=True) for _ in range(4))
        spent = crop["planting"] @ acres + crop["buying"] @ bought
        earned = crop["selling"] @ sold + crop["selling over quota"] @ dumped
        kept = cp.multiply(fertility, acres) + bought - sold - dumped
        limits = [cp.sum(acres) <= 500 * farms, sold <= crop["quota"], kept >= crop["feed"]]
        parts[f"scenario{scenario}"] = Part((spent - earned) / scenarios, limits, {"acres": acres})
    return Problem(parts, {"acres": Agree()})


def multicommodity(
    rng: Random, nodes: int = 50, edges: int = 300, commodities: int = 15
) -> Problem:
    """The most valuable flows that share the edges of a ring with random chords."""
    pairs = np.argwhere(~np.eye(nodes, dtype=bool))
    on_ring = (pairs[:, 0] + 1) % nodes == pairs[:, 1]
    chords = rng.choice(pairs[~on_ring], edges - nodes, replace=False)
    incidence = incidence_matrix(np.vstack([pairs[on_ring], chords]), nodes)
    capacity, parts = rng.uniform(0.2, 2, edges), {}
    for commodity in range(commodities):
        flow, shipped = cp.Variable(edges, nonneg=True), cp.Variable(nonneg=True)
        source, sink = np.eye(nodes)[rng.choice(pairs)]
        limits = [incidence @ flow == shipped * (source - sink), flow <= capacity]
        value = rng.uniform(0.5, 1.5) * shipped
        parts[f"commodity{commodity}"] = Part(-value, limits, {"edges": flow})
    return Problem(parts, {"edges": AtMost(capacity)})


def scheduling(rng: Random, jobs: int = 200, kinds: int = 12) -> Problem:
    """Proportionally fair shares of time on a cluster with several kinds of GPU."""
    speed, parts = rng.lognormal(0, 0.7, kinds), {}
    for job in range(jobs):
        share = cp.Variable(kinds, nonneg=True)
        priority, gpus = rng.choice([1, 1, 5]), rng.choice([1, 1, 2, 4, 8])
        utility = priority * cp.log((speed * rng.lognormal(1, 0.5, kinds)) @ share)
        parts[f"job{job}"] = Part(-utility, [cp.sum(share) <= 1], {"gpus": gpus * share})
    return Problem(parts, {"gpus": AtMost(rng.choice([8.0, 16, 24, 32], kinds))})


def supply_chain(rng: Random, stages: int = 10, goods: int = 20) -> Problem:
    """Trans-shipment stages in series. The first buys, the last sells, and edges congest."""
    parts = {}
    for stage in range(stages):
        moved = cp.Variable((goods, goods), nonneg=True)  # by output and input
        tariff, capacity = rng.lognormal(0.07, 0.7, moved.shape), rng.lognormal(0, 1, moved.shape)
        congestion = cp.multiply(tariff / (2 * capacity), cp.square(moved))
        cost, docks = cp.sum(cp.multiply(tariff, moved) + congestion), {}
        received, sent = cp.sum(moved, axis=0), cp.sum(moved, axis=1)
        if stage == 0:
            cost += rng.uniform(8, 10, goods) @ received
        else:
            docks[f"dock{stage}"] = received
        if stage == stages - 1:
            cost -= rng.uniform(22, 26, goods) @ sent
        else:
            docks[f"dock{stage + 1}"] = sent
        parts[f"stage{stage}"] = Part(cost, [moved <= capacity], docks)
    return Problem(parts, {f"dock{stage}": Agree() for stage in range(1, stages)})


def accounts(rng: Random, count: int = 20, assets: int = 200) -> Problem:
    """Portfolios under a ten-factor risk model. The desk pays 3/2-power impact on net trades."""
    loadings, volatility = rng.normal(0, 0.004, (10, assets)), rng.uniform(0.005, 0.02, assets)
    consensus, wealth = rng.normal(0, 5e-4, assets), rng.lognormal(0, 1, count)
    parts = {}
    for account, share in enumerate(wealth / wealth.sum()):
        weights, forecast = cp.Variable(assets), rng.normal(consensus, 2e-4)
        trades = weights - rng.dirichlet(np.ones(assets))
        risk = cp.sum_squares(loadings @ weights) + cp.sum_squares(cp.multiply(volatility, weights))
        parts[f"account{account}"] = Part(
            share * (rng.uniform(2, 10) * risk - forecast @ weights),
            [cp.sum(weights) == 1, weights >= 0, weights <= 0.05, cp.norm1(trades) <= 0.4],
            {"trades": share * trades},
        )
    net = cp.Variable(assets)
    spread, impact = 2e-4 * cp.norm1(net), volatility @ cp.power(cp.abs(net), 1.5)
    parts["desk"] = Part(spread + impact, [], {"trades": -net})
    return Problem(parts, {"trades": Equals(np.zeros(assets))})


def block_angular(rng: Random, divisions: int = 20, links: int = 30) -> Problem:
    """A sparse LP whose rows and columns span three orders of magnitude, as in Netlib."""
    rows, size = 40, 100
    link_scale, available, parts = 10 ** rng.uniform(-1, 2, (links, 1)), np.zeros(links), {}
    for division in range(divisions):
        activity, scale = cp.Variable(size, nonneg=True), 10 ** rng.uniform(-1.5, 1.5, size)
        balances = np.where(rng.random((rows, size)) < 0.06, rng.normal(size=(rows, size)), 0)
        uses = np.where(rng.random((links, size)) < 0.08, rng.random((links, size)), 0)
        own, shared = (
            sparse.csr_array(balances * scale),
            sparse.csr_array(link_scale * uses * scale),
        )
        feasible = rng.random(size) / scale
        available += shared @ feasible
        parts[f"division{division}"] = Part(
            (scale * rng.normal(-0.5, 1, size)) @ activity,
            [own @ activity == own @ feasible, activity <= 5 / scale],
            {"resources": shared @ activity},
        )
    return Problem(parts, {"resources": AtMost(available)})


def coupled_qp(
    rng: Random, parties: int = 10, size: int = 100, rows: int = 60, links: int = 50
) -> Problem:
    """Dense QPs with singular Hessians, under dense shared equations."""
    total, parts = np.zeros(links), {}
    for party in range(parties):
        x, feasible = cp.Variable(size), rng.normal(size=size)
        root, faces, shared = (rng.normal(size=(count, size)) for count in (rows, rows, links))
        total += shared @ feasible
        cost = cp.sum_squares(root @ x) + (rng.normal(size=rows) @ root) @ x
        limits = [faces @ x <= faces @ feasible + 0.1, cp.abs(x) <= 4]
        parts[f"party{party}"] = Part(cost, limits, {"links": shared @ x})
    return Problem(parts, {"links": Equals(total)})
