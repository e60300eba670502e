"""Each named method is the paper's, iterate by iterate, and has its known behaviour."""

from functools import partial
from itertools import count, islice

import numpy as np
import pytest

import coblock
from coblock.testing import Harness
from problems import paper
from problems.paper import Quadratics

RHO, ROUNDS = 0.7, 6
CHEN = Quadratics.without_cost([[1, 1, 1], [1, 1, 2], [1, 2, 2]])
PAIR = Quadratics.without_cost([[1, 1]])


def safe_tau(p, gamma):
    return 1.01 * RHO * (len(p.A) / (2 - gamma) - 1)


def own_matrix(i):
    return np.diag([1.0, 2.0, 3.0]) + 0.3 * i


CASES = {
    "two-block": (2, {}, lambda p: paper.two_block(p, RHO)),
    "gauss-seidel": (4, {}, lambda p: paper.gauss_seidel(p, RHO)),
    "gauss-seidel random": (
        4,
        {"order": "random", "seed": 3},
        lambda p: paper.gauss_seidel(
            p, RHO, (np.random.default_rng([3, k]).permutation(4) for k in count())
        ),
    ),
    "jacobian": (3, {}, lambda p: paper.jacobian(p, RHO)),
    "variable-splitting": (4, {}, lambda p: paper.variable_splitting(p, RHO)),
    "back-substitution": (4, {"alpha": 0.6}, lambda p: paper.back_substitution(p, RHO, 0.6)),
    "proximal-jacobian": (
        3,
        {"gamma": 1.2},
        lambda p: paper.proximal_jacobian(p, RHO, 1.2, [safe_tau(p, 1.2) * A.T @ A for A in p.A]),
    ),
    "proximal-jacobian identity": (
        3,
        {"proximal": "identity", "tau": 4.0, "gamma": 0.8},
        lambda p: paper.proximal_jacobian(p, RHO, 0.8, [4 * np.eye(3)] * 3),
    ),
    "proximal-jacobian safe identity": (
        3,
        {"proximal": "identity"},
        lambda p: paper.proximal_jacobian(
            p, RHO, 1, [safe_tau(p, 1) * np.linalg.norm(A, 2) ** 2 * np.eye(3) for A in p.A]
        ),
    ),
    "proximal-jacobian own": (
        3,
        {"proximal": "own"},
        lambda p: paper.proximal_jacobian(p, RHO, 1, [own_matrix(i) for i in range(3)]),
    ),
}


def answers(transcript, agent):
    """What a block answered to each prox question."""
    own = [message for message in transcript if message.agent == agent]
    asked = {message.body.number for message in own if message.kind == "prox"}
    return np.array([m.body.values for m in own if m.kind == "reply" and m.body.number in asked])


@pytest.mark.parametrize("case", CASES)
async def test_every_iterate_is_the_papers(case):
    size, options, reference = CASES[case]
    p = Quadratics.random(size)
    blocks = {f"b{i}": p.block(i, proximal=own_matrix(i)) for i in range(size)}
    async with Harness(blocks) as harness:
        result = await harness.solve(
            p.couplings(),
            method=case.split()[0],
            method_options=options,
            rho=RHO,
            max_rounds=ROUNDS,
        )
    assert result.status == "round-limit"
    expected = list(islice(reference(p), ROUNDS))
    for i, A in enumerate(p.A):
        found = answers(harness.transcript, f"b{i}")
        np.testing.assert_allclose(found, [A @ x[i] for x in expected], rtol=1e-8, atol=1e-8)


def test_sockets_give_the_same_iterates():
    p = Quadratics.random(4)
    two = Quadratics(p.A[:2], p.Q[:2], p.q[:2], p.c)
    for problem, cases in ((two, ["two-block"]), (p, [c for c in CASES if "own" not in c][1:])):
        factories = {f"b{i}": partial(problem.block, i) for i in range(len(problem.A))}
        with coblock.Session(factories, agents=2) as session:
            for case in cases:
                settings = {"method": case.split()[0], "method_options": CASES[case][1]}
                settings |= {"rho": RHO, "max_rounds": ROUNDS, "start": None}
                remote = session.solve(problem.couplings(), **settings)
                local = coblock.solve(problem.blocks(), problem.couplings(), **settings)
                for name in factories:
                    found, expected = (r.solutions[name]["x"] for r in (remote, local))
                    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9, err_msg=case)


async def spectral_radius(p, rounds, **settings):
    """Of the linear recurrence that the blocks' answers follow, by fitting that recurrence."""
    async with Harness(p.blocks()) as harness:
        await harness.solve(p.couplings(), max_rounds=rounds, tol=1e-14, **settings)
    path = np.hstack([answers(harness.transcript, f"b{i}")[:rounds] for i in range(len(p.A))])
    steps = np.diff(path, axis=0)
    states = np.hstack([steps[1:], steps[:-1]])
    scale = np.linalg.norm(states[:-1], axis=1, keepdims=True)
    transition = np.linalg.lstsq(states[:-1] / scale, states[1:] / scale, rcond=1e-10)[0]
    return np.abs(np.linalg.eigvals(transition)).max()


@pytest.mark.parametrize(
    ("p", "method", "options", "rho", "radius"),
    [
        (CHEN, "gauss-seidel", {}, 1.0, 1.0278),
        (CHEN, "gauss-seidel", {}, 30.0, 1.0278),
        (CHEN, "jacobian", {}, 1.0, 4.2577),
        (CHEN, "back-substitution", {"alpha": 0.5}, 1.0, 0.9811),
        (CHEN, "back-substitution", {"alpha": 0.9}, 1.0, 0.9727),
        (CHEN, "proximal-jacobian", {"proximal": "identity"}, 1.0, 0.9940),
        (PAIR, "jacobian", {}, 1.0, 2.4142),
    ],
)
async def test_known_spectral_radii(p, method, options, rho, radius):
    found = await spectral_radius(p, 25, method=method, method_options=options, rho=rho)
    assert found == pytest.approx(radius, abs=1e-4)


@pytest.mark.parametrize(
    ("p", "method", "options", "within"),
    [
        (CHEN, "gauss-seidel", {}, 250),
        (CHEN, "jacobian", {}, 12),
        (PAIR, "jacobian", {}, 12),
        (PAIR, "proximal-jacobian", {"proximal": "identity", "tau": 0.4}, 60),
    ],
)
def test_divergence_is_reported_early_with_a_remedy(p, method, options, within):
    result = coblock.solve(p.blocks(), p.couplings(), method=method, method_options=options, rho=1)
    assert result.status == "diverged"
    assert result.rounds <= within
    assert "variable-splitting" in result.message


@pytest.mark.parametrize(
    ("p", "method", "options"),
    [
        (CHEN, "auto", {}),
        (CHEN, "variable-splitting", {}),
        (CHEN, "back-substitution", {}),
        (CHEN, "gauss-seidel", {"order": "random"}),
        (CHEN, "proximal-jacobian", {"adaptive": True}),
        (PAIR, "proximal-jacobian", {"proximal": "identity", "tau": 0.6}),
        (PAIR, "proximal-jacobian", {"proximal": "identity", "tau": 0.1, "adaptive": True}),
    ],
)
def test_the_counterexamples_yield_to_the_other_methods(p, method, options):
    result = coblock.solve(p.blocks(), p.couplings(), method=method, method_options=options, rho=1)
    assert result.status == "optimal"
    x = [result.solutions[f"b{i}"]["x"] for i in range(len(p.A))]
    np.testing.assert_allclose(p.residual(x), 0, atol=1e-4)


def test_the_exchange_problem_of_deng_et_al_reaches_zero_with_their_settings():
    rng, blocks, n = np.random.default_rng(0), {}, 100
    best = rng.normal(size=(100, n))
    for i, point in enumerate(best - best.mean(axis=0)):
        C = rng.normal(size=(80, n))
        blocks[f"b{i}"] = least_squares(C, C @ point)
    options = {"tau": 0.1 * 99 * 0.01, "adaptive": True}
    result = coblock.solve(
        blocks,
        {"goods": coblock.Equals(0)},
        method="proximal-jacobian",
        method_options=options,
        rho=0.01,
    )
    assert result.status == "optimal"
    assert result.objective < 1e-8
    assert np.abs(sum(block.value for block in blocks.values())).max() < 1e-4


def least_squares(C, d):
    curvature, basis = np.linalg.eigh(C.T @ C)
    return coblock.ProxBlock(
        lambda v, rho: basis @ (basis.T @ (C.T @ d + rho * v) / (curvature + rho[0])),
        {"goods": C.shape[1]},
        cost=lambda x: 0.5 * np.sum((C @ x - d) ** 2),
    )
