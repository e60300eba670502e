"""Every method on every kind of coupling, expression and cone, against the central solve."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import coblock
from coblock import Agree, AtLeast, AtMost, Block, Equals, InputError, ProxBlock, Rows
from problems.gallery import GALLERY
from problems.problem import Problem, assert_solved

METHODS = {
    "auto": {},
    "gauss-seidel": {},
    "variable-splitting": {},
    "back-substitution": {},
    "proximal-jacobian": {},
    "proximal-jacobian adaptive": {"adaptive": True},
    "proximal-jacobian identity": {"proximal": "identity", "adaptive": True},
}


def cones():
    """LP, SOC, exponential and PSD blocks; scalar, vector and matrix expressions with offsets."""
    p = Problem({"matrix": Equals([[3.0, 1.0], [0.5, 2.0]]), "total": AtLeast(4.0)})
    x, y, z = cp.Variable((2, 2)), cp.Variable(2), cp.Variable((2, 2), PSD=True)
    p.add("soc", cp.norm(x, "fro") + 0.2 * cp.sum_squares(x), matrix=x + np.eye(2), total=x[0, 1])
    p.add("exp", cp.sum(cp.exp(y)), matrix=cp.diag(y), total=cp.sum(y) + 1)
    p.add("psd", cp.trace(z) + cp.sum_squares(z), matrix=z)
    u = cp.Variable()
    p.add("lp", 3 * u, [u >= 0, u <= 1], total=2 * u)
    return p


def deficient():
    """Rank-deficient and sparse A_i, on some rows each."""
    rng, p = np.random.default_rng(1), Problem({"rows": Equals([1.0, -2.0, 0.5, 1.0])})
    maps = [np.outer([1, 2, 0], [1, -1, 1]), sp.eye(3, format="csr"), np.ones((3, 3))]
    for i, (a, rows) in enumerate(zip(maps, ([0, 1, 2], [3, 1, 2], [0, 2, 3]), strict=True)):
        x = cp.Variable(3)
        p.add(f"part{i}", cp.sum_squares(x - rng.normal(size=3)), rows=Rows(rows, a @ x))
    return p


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("build", [GALLERY["every_kind"], cones, deficient])
def test_a_mixed_problem(build, method):
    problem = build()
    expected = problem.central()
    result = problem.solve(method=method.split()[0], method_options=METHODS[method])
    assert_solved(problem, result, expected)


def test_the_direct_methods_solve_a_mixed_problem_or_say_why_not():
    problem = GALLERY["every_kind"]()
    assert problem.solve(method="jacobian").status == "diverged"
    with pytest.raises(InputError, match="variable-splitting"):
        problem.solve(method="two-block")


@pytest.mark.parametrize("method", ["two-block", "jacobian"])
def test_the_direct_methods_take_every_kind_where_the_structure_allows(method):
    x, y = cp.Variable(4), cp.Variable(4)
    p = Problem({"sum": Equals(1), "same": Agree(), "cap": AtMost(0.5), "floor": AtLeast(3)})
    p.add("x", 5 * cp.sum_squares(x - 1), sum=x[0], same=x[1], cap=x[2])
    p.add("y", 4 * cp.sum_squares(y - 2), sum=y[0], same=y[1], floor=y[2])
    expected = p.central()
    assert_solved(p, p.solve(method=method), expected)


@pytest.mark.parametrize("kind", [Equals, AtMost, AtLeast])
def test_a_price_is_the_change_in_cost_per_unit_of_c(kind):
    def solve(c):
        x, y = cp.Variable(2), cp.Variable(2)
        blocks = {
            "x": Block(cp.sum_squares(x - 1), couples={"c": x}),
            "y": Block(cp.sum(cp.exp(y) - y), couples={"c": y}),
        }
        return coblock.solve(blocks, {"c": kind(c)}, tol=1e-8)

    c = np.array([0.0, 3.0])
    slopes = [
        (solve(c + step).objective - solve(c - step).objective) / 0.02 for step in 0.01 * np.eye(2)
    ]
    np.testing.assert_allclose(solve(c).prices["c"], slopes, atol=1e-4)


def test_the_prices_of_an_agreement_are_each_blocks_slope():
    centres = {"a": 0.0, "b": 1.0, "c": 5.0}
    blocks = {
        name: ProxBlock(
            lambda v, rho, at: (rho * v + at) / (rho + 1), {"x": ()}, parameters={"at": at}
        )
        for name, at in centres.items()
    }
    result = coblock.solve(blocks, {"x": Agree()})
    assert result.prices["x"] == pytest.approx(
        {name: 2 - at for name, at in centres.items()}, abs=1e-5
    )


@pytest.mark.parametrize(
    ("index", "shape", "entries"),
    [
        (1, (3,), [3, 4, 5]),
        (-1, (3,), [6, 7, 8]),
        (slice(1, None), (2, 3), [3, 4, 5, 6, 7, 8]),
        ([True, False, True], (2, 3), [0, 1, 2, 6, 7, 8]),
        ([8, 1], (2,), [8, 1]),
    ],
)
def test_rows_of_a_matrix_coupling(index, shape, entries):
    c, whole, part = np.arange(9.0).reshape(3, 3), cp.Variable((3, 3)), cp.Variable(shape)
    blocks = {
        "whole": Block(cp.sum_squares(whole), couples={"m": whole}),
        "part": Block(cp.sum_squares(part), couples={"m": Rows(index, part)}),
    }
    coblock.solve(blocks, {"m": Equals(c)})
    np.testing.assert_allclose(part.value.ravel(), np.array(entries) / 2, atol=1e-4)


def test_an_infinite_bound_leaves_its_row_free():
    x = cp.Variable(2)
    blocks = {"x": Block(cp.sum_squares(x - 3), couples={"cap": x})}
    result = coblock.solve(blocks, {"cap": AtMost([np.inf, 1])})
    np.testing.assert_allclose(x.value, [3, 1], atol=1e-5)
    np.testing.assert_allclose(result.prices["cap"], [0, -4], atol=1e-5)


def test_batched_blocks_give_what_single_ones_do():
    calls = []

    def prox(v, rho, centre):
        calls.append(v.shape)
        return (rho * v + centre) / (rho + 1)

    centres = np.random.default_rng(0).normal(size=(6, 3))
    for batched, shape in ((True, (6, 3)), (False, (3,))):
        calls.clear()
        blocks = {
            f"b{i}": ProxBlock(prox, {"x": 3}, parameters={"centre": centre}, batched=batched)
            for i, centre in enumerate(centres)
        }
        coblock.solve(blocks, {"x": Equals(0)})
        assert set(calls) == {shape}
        found = [block.value for block in blocks.values()]
        np.testing.assert_allclose(found, centres - centres.mean(axis=0), atol=1e-5)
