"""What `split` returns, refuses and sends, and how a split problem ends."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import InputError
from coblock.agents.blocks.reformulations import with_cones
from coblock.agents.solver.prox import Solver


def fleet(cost=cp.sum_squares, cap=4.0, more=lambda x: [], cars=3):
    x = cp.Variable((cars, 2), nonneg=True, name="x")
    limit = cp.sum(x, axis=0) <= cap
    needs = cp.sum(x, axis=1) >= 2
    return cp.Problem(cp.Minimize(cost(x)), [needs, *more(x), limit]), x, limit


@pytest.mark.parametrize("imports", ["coblock, cvxpy", "cvxpy, coblock"])
def test_the_method_is_registered_in_either_order(imports):
    program = f"""
import sys
import {imports.split(",")[0]}
assert "coblock" not in sys.modules or not {{"numpy", "cvxpy"}} & set(sys.modules)
import {imports}
assert not any("coblock" in type(finder).__module__ for finder in sys.meta_path)
x = cvxpy.Variable(2)
total = cvxpy.sum(x) == 2
problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x)), [total])
print(problem.solve(method="coblock", coupling=[total]))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert float(done.stdout or "nan") == pytest.approx(2, rel=1e-4), done.stderr


def test_blocks_and_couplings_are_named_after_the_problem():
    problem, x, limit = fleet(lambda x: cp.sum_squares(x - [3, 0]))
    blocks, couplings = coblock.split(problem, {"feeder": limit})
    assert list(blocks) == ["x[0]", "x[1]", "x[2]"]
    assert repr(couplings) == "{'feeder': AtMost([4., 4.])}"
    result = coblock.solve(blocks, couplings)
    np.testing.assert_array_equal(result.solutions["x[1]"]["x[1]"], x.value[1])
    np.testing.assert_allclose(result.prices["feeder"], [-14 / 3, 0], atol=1e-3)
    assert list(coblock.split(problem, limit)[1]) == ["constraints[1]"]
    assert list(coblock.split(problem, limit, max_blocks=2)[0]) == ["x[0:2]", "x[2]"]


def test_a_block_travels_with_its_own_numbers_and_without_cvxpy():
    secrets = np.random.default_rng(0).random((40, 2))
    problem, _, limit = fleet(lambda x: cp.sum(cp.multiply(secrets, x)), cap=50, cars=40)
    packed = pickle.dumps(coblock.split(problem, [limit])[0]["x[7]"])
    assert [car for car in range(40) if secrets[car, 0].tobytes() in packed] == [7]
    program = "import pickle, sys; pickle.load(sys.stdin.buffer)(); exit('cvxpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], input=packed, check=True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"more": lambda x: [x <= 9, cp.sum(x) <= 7, x <= 8]}, r"constraints\[2\], Sum.*7"),
        ({"cost": lambda x: cp.sum(cp.sqrt(x))}, "not convex"),
        ({"more": lambda x: [cp.Variable(boolean=True) <= x]}, "boolean"),
        ({"cap": cp.Parameter(name="cap")}, "'cap' has no value"),
        ({"more": lambda x: [x <= np.nan]}, r"constraints\[1\] holds NaN"),
    ],
)
def test_what_cannot_be_split_is_refused_by_name(changes, words):
    problem, _, limit = fleet(**changes)
    with pytest.raises(InputError, match=words):
        coblock.split(problem, [limit])


def refusals():
    x, v, p = cp.Variable((3, 5), name="x"), cp.Variable(4), cp.Variable(3, pos=True)
    cost, total, needs = cp.sum_squares(x), cp.sum(x, axis=0), cp.sum(x, axis=1) >= 1
    S, inside = cp.Variable((2, 2), PSD=True, name="S"), cp.transforms.indicator([cp.sum(v) >= 3])
    return {
        r"constraints\[0\], Sum.*2.0, ties.*along with": (
            cost,
            [total <= 2, needs],
            [cp.sum(x) <= 8],
        ),
        r"constraints\[1\], max.*ties": (cost, [needs, cp.max(total) <= 2], [cp.sum(x) <= 8]),
        r"constraints\[1\].*Name the": (cost + cp.max(total), [needs, total <= 2], []),
        "no coupling is named": (cost, [needs], []),
        "no row.*finite bound": (cost, [], [total <= np.inf]),
        "'S' belong together": (cp.sum_squares(S), [], [cp.trace(S) == 1]),
        "the term Indicator": (cp.sum_squares(v) + inside, [], [v[0] + v[1] == 1]),
        "pass gp=True": (cp.prod(p), [], [cp.sum(1 / p) <= 1]),
        r"constraints\[0\] is not log-log": (cp.sum(p), [p[0] - p[1] <= 1], [cp.prod(p) >= 2]),
    }


@pytest.mark.parametrize("words", refusals())
def test_a_refusal_gives_its_true_reason(words):
    cost, own, shared = refusals()[words]
    with pytest.raises(InputError, match=words):
        coblock.split(cp.Problem(cp.Minimize(cost), own + shared), shared, gp="log-log" in words)


def network(capacity=(2.0, 0.5)):
    """Two flows share the first link, and one has the second to itself."""
    x = cp.Variable(2, name="x")
    links = np.array([[1, 1], [0, 1]]) @ x <= capacity
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [links]), x, links


@pytest.mark.parametrize("privacy", ["open", "masked"])
def test_a_row_with_one_owner_goes_to_it_and_keeps_its_price(privacy):
    problem, x, links = network()
    blocks, couplings = coblock.split(problem, {"links": links})
    assert [make().touches[0].rows.tolist() for make in blocks.values()] == [[0], [0]]
    result = coblock.solve(blocks, couplings, privacy=privacy)
    np.testing.assert_allclose(x.value, [1.5, 0.5], atol=1e-4)
    np.testing.assert_allclose(links.dual_value, [3, 2], atol=1e-3)
    np.testing.assert_allclose(result.prices["links"], [-3, -2], atol=1e-3)


def test_a_new_bound_reaches_the_owner_of_a_row():
    problem, x, links = network()
    blocks, couplings = coblock.split(problem, {"links": links})
    with coblock.Session(blocks) as session:
        for given, expected in [([2, 0.2], [1.8, 0.2]), (4, [2, 2]), (None, [1.5, 0.5])]:
            session.solve({"links": coblock.AtMost(given)} if given else couplings)
            np.testing.assert_allclose(x.value, expected, atol=1e-4)
        with pytest.raises(InputError, match="'links' has rows that belong to one block"):
            session.solve({"links": coblock.Equals([2, 1])})


def test_blocks_may_be_renamed_and_reordered():
    problem, x, limit = fleet(lambda x: cp.sum_squares(x - np.arange(6).reshape(3, 2)))
    blocks, couplings = coblock.split(problem, [limit])
    coblock.solve({"c": blocks["x[2]"], "a": blocks["x[0]"], "b": blocks["x[1]"]}, couplings)
    found = x.value.copy()
    problem.solve(cp.CLARABEL)
    np.testing.assert_allclose(found, x.value, atol=1e-3)


def test_an_optimum_short_of_the_tolerance_is_inaccurate(monkeypatch):
    always = property(lambda _: True, lambda *_: None)
    monkeypatch.setattr(coblock.Result, "inaccurate", always)
    problem, x, limit = fleet()
    with pytest.warns(UserWarning, match="inaccurate"):
        value = problem.solve(method="coblock", coupling=[limit])
    assert (problem.status, value) == ("optimal_inaccurate", pytest.approx(6, rel=1e-4))
    np.testing.assert_allclose(x.value, 1, atol=1e-3)


def test_a_wrong_coupling_is_refused():
    problem, x, _ = fleet()
    for coupling, words in [
        ([], "Name the constraints"),
        ([cp.sum(x, axis=0) <= 4], "not among the problem's"),
        ([x], "not Variable"),
    ]:
        with pytest.raises(InputError, match=words):
            problem.solve(method="coblock", coupling=coupling)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    ("changes", "status", "value"),
    [
        ({"cap": 2.5}, "infeasible", np.inf),
        ({"cap": 2.5, "cost": lambda x: -cp.sum(cp.log(x))}, "infeasible", np.inf),
        ({"more": lambda x: [x[1] <= 0.5]}, "infeasible", np.inf),
        ({"more": lambda x: [0 * x[0, 0] >= 1]}, "infeasible", np.inf),
        ({"cap": np.array([4, np.inf]), "cost": lambda x: -cp.sum(x)}, "unbounded", -np.inf),
    ],
)
def test_a_problem_without_an_optimum_ends_as_in_cvxpy(changes, status, value, sense):
    problem, x, limit = fleet(**changes)
    problem = cp.Problem(sense * problem.objective, problem.constraints)
    x.value = np.ones(x.shape)
    assert problem.solve(method="coblock", coupling=[limit]) == sense * value
    assert (problem.status, x.value, limit.dual_value) == (status, None, None)


def test_a_coupling_row_without_variables_is_still_checked():
    x = cp.Variable(3)
    for last, status in [(0, "optimal"), (1, "infeasible")]:
        shared = np.array([[1, 1, 1], [0, 0, 0]]) @ x == [3, last]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [shared])
        problem.solve(method="coblock", coupling=[shared])
        assert problem.status == status


def test_a_round_limit_is_a_user_limit():
    problem, x, limit = fleet(lambda x: cp.sum_squares(x - [3, 0]))
    with pytest.warns(UserWarning, match="inaccurate") as caught:
        problem.solve(method="coblock", coupling=[limit], max_rounds=2)
    assert problem.status == "user_limit" and x.value.shape == (3, 2)
    assert caught[0].filename == __file__


def test_a_changed_parameter_is_never_ignored():
    cap = cp.Parameter(value=4.0)
    problem, x, limit = fleet(lambda x: cp.sum_squares(x - 5), cap)
    blocks, couplings = coblock.split(problem, [limit])
    for cap.value in (5.0, 6.0):
        problem.solve(method="coblock", coupling=[limit], warm_start=True)
        np.testing.assert_allclose(x.value, cap.value / 3, rtol=1e-4)
    with pytest.raises(InputError, match="has changed since"):
        coblock.solve(blocks, couplings)
    assert problem.solve() == pytest.approx(54)


def test_cones_give_the_same_prox_as_smooth_terms():
    x = cp.Variable((2, 7))
    atoms = [cp.exp, cp.logistic, cp.inv_pos, lambda t: cp.power(t, 3)]
    atoms += [lambda t, concave=concave: -concave(t) for concave in (cp.log, cp.entr, cp.sqrt)]
    cost = sum((i + 1) * cp.sum(atom(2 * x[:, i] + 0.3)) for i, atom in enumerate(atoms))
    total = cp.sum(x, axis=0) == 1
    blocks, _ = coblock.split(cp.Problem(cp.Minimize(cost), [x <= 1.5, total]), [total])
    program = next(iter(blocks.values()))().program
    assert len(program.smooth.terms.functions) == 7
    question = np.linspace(2, -1, 7), np.full(7, 5.0), 1e-8
    smooth, conic = (Solver(form).solve(*question) for form in (program, with_cones(program)))
    np.testing.assert_allclose(conic.y[: smooth.y.size], smooth.y, atol=1e-5)
