"""A cvxpy whose internals have changed, by simulation: the versions are named, and no result is."""

import ast
import copy
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints.constraint import Constraint
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

import coblock
from coblock import Block, Equals, InputError
from coblock.agents.blocks.cvxpy_adapter.self_check import check_cvxpy
from coblock.agents.blocks.cvxpy_adapter.versions import REQUIREMENT

ROOT = Path(__file__).parents[3]
NAMES_VERSIONS = re.escape(REQUIREMENT)


def compiled_with(change):
    def apply(patch):
        get = cp.Problem.get_problem_data

        def changed(*given, **named):
            data, chain, inverse = get(*given, **named)
            change(data, inverse)
            return data, chain, inverse

        patch.setattr(cp.Problem, "get_problem_data", changed)

    return apply


def inverted_with(change):
    def apply(patch):
        invert = Chain.invert

        def changed(*given):
            change(found := invert(*given))
            return found

        patch.setattr(Chain, "invert", changed)

    return apply


def reverse_columns(data, _):
    columns = data["param_prob"].var_id_to_col
    columns.update(zip(list(columns), list(columns.values())[::-1], strict=True))


CHANGES = {
    "no map of ids": lambda patch: patch.delattr(Chain, "compose_var_id_map"),
    "no columns": compiled_with(lambda data, _: vars(data["param_prob"]).pop("var_id_to_col")),
    "other columns": compiled_with(reverse_columns),
    "other rows": compiled_with(lambda data, _: data["param_prob"].constraints.reverse()),
    "no constant": compiled_with(lambda _, inverse: inverse.append({})),
    "another name for P": compiled_with(lambda data, _: data.update(Q=data.pop("P", None))),
    "another sign of A": compiled_with(lambda data, _: data.update(A=-data["A"])),
    "an unknown cone": compiled_with(lambda data, _: setattr(data["dims"], "nonneg", 0)),
    "another order of cones": compiled_with(
        lambda data, _: data.update(A=data["A"].tocsr()[::-1], b=data["b"][::-1])
    ),
    "another status": lambda patch: patch.setattr(CLARABEL, "STATUS_MAP", {}),
    "more from the solver": lambda patch: patch.setattr(
        CLARABEL, "invert", lambda _, raw, __: raw.r_prim
    ),
    "no values": inverted_with(lambda found: found.primal_vars.clear()),
    "no duals": inverted_with(lambda found: found.dual_vars.clear()),
    "another sign of duals": inverted_with(
        lambda found: found.dual_vars.update(
            {key: -value for key, value in found.dual_vars.items() if isinstance(value, np.ndarray)}
        )
    ),
    "values kept elsewhere": lambda patch: patch.setattr(Leaf, "save_value", lambda *_: None),
    "duals kept elsewhere": lambda patch: patch.setattr(
        Constraint, "save_dual_value", lambda *_: None
    ),
}


def by_split():
    x = cp.Variable(2, nonneg=True)
    total = cp.sum(x) == 2
    cp.Problem(cp.Minimize(cp.sum_squares(x)), [total]).solve(method="coblock", coupling=[total])


def by_blocks():
    parts = {name: Block(cp.square(x := cp.Variable()), [x >= 0], {"c": x}) for name in "ab"}
    coblock.solve(parts, {"c": Equals(2)})


@pytest.fixture(autouse=True)
def a_new_process():
    check_cvxpy.cache_clear()


@pytest.mark.parametrize("solve", [by_split, by_blocks])
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_internal_names_the_versions_that_work(change, solve, monkeypatch):
    CHANGES[change](monkeypatch)
    with pytest.raises(InputError, match=NAMES_VERSIONS):
        solve()


@pytest.mark.parametrize("name", ["status", "value", "solution", "solver_stats"])
def test_a_renamed_field_of_the_problem_is_noticed(name, monkeypatch):
    monkeypatch.setattr(cp.Problem, name, property(lambda problem: None))
    with pytest.raises(InputError, match=NAMES_VERSIONS):
        by_split()


def test_parameters_are_still_read_if_their_tensors_move(monkeypatch):
    def renamed(data, _):
        data["param_prob"] = copy.copy(data["param_prob"])
        del data["param_prob"].param_id_to_col

    compiled_with(renamed)(monkeypatch)
    x, price = cp.Variable(), cp.Parameter()
    block = Block(price * x, [], {"c": x})
    for price.value in (1.0, 3.0):
        block.prepare({})
        assert block.prox(np.zeros(1), np.ones(1), 0.0) == pytest.approx(-price.value)


def test_a_moved_module_names_the_versions_that_work():
    program = """
import sys, cvxpy, coblock
sys.modules["cvxpy.atoms.affine.add_expr"] = None
x = cvxpy.Variable(2)
total = cvxpy.sum(x) == 2
cvxpy.Problem(cvxpy.Minimize(0), [total]).solve(method="coblock", coupling=total)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert re.search(NAMES_VERSIONS, done.stderr.splitlines()[-1])


def test_the_requirement_is_the_packages():
    assert (
        REQUIREMENT
        in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    )


def test_no_other_module_reaches_into_cvxpy():
    private = {"save_value", "save_dual_value", "solve_via_data", "var_id_to_col", "_solver_stats"}
    for folder in ("agents", "apps", "coblock", "coordinator", "protocols"):
        for path in (ROOT / folder).rglob("*.py"):
            text = path.read_text()
            if "cvxpy" in text and "cvxpy_adapter" not in path.parts:
                for node in ast.walk(ast.parse(text)):
                    assert not str(getattr(node, "module", "")).startswith("cvxpy."), path
                    assert getattr(node, "attr", None) not in private, path
