"""A solve says which method answered, and whether the answer was checked."""

import logging
import re
from dataclasses import replace

import cvxpy as cp
import numpy as np

import coblock
from coblock.agents.solver.conic import clarabel
from coblock.agents.solver.conic import solver as conic
from coblock.agents.solver.program import Cones, Program, Sparse
from coblock.agents.solver.prox import Solver
from coblock.agents.solver.qp.sqp import SequentialQP
from coblock.agents.solver.usage import Usage, counting


def test_an_answer_that_no_method_has_checked_says_so(monkeypatch):
    one, zero, usage = Sparse(np.eye(1)), np.zeros(1), Usage()
    program = Program(0 * one, zero, one, zero, Cones(nonneg=1), one, zero)
    attempt = clarabel.attempt
    with counting(usage):
        assert Solver(program).solve(np.ones(1), np.ones(1), 0.0).checked
        monkeypatch.setattr(SequentialQP, "solve", lambda *_: None)
        assert Solver(program).solve(np.ones(1), np.ones(1), 0.0).checked
        monkeypatch.setattr(conic, "newton", lambda *_: None)
        monkeypatch.setattr(clarabel, "attempt", lambda *given: replace(attempt(*given), gap=1.0))
        assert not Solver(program).solve(np.ones(1), np.ones(1), 0.0).checked
    assert usage == Usage({"DAQP": 1, "Clarabel": 2}, fell_back=2, unchecked=1)


def test_the_debug_log_names_the_methods(caplog):
    x, y = cp.Variable(2), cp.Variable(2)
    blocks = {"x": coblock.Block(cp.sum_squares(x), [x <= 1], {"c": x})}
    blocks["y"] = coblock.Block(cp.norm(y - [1, 2]), couples={"c": y})
    with caplog.at_level(logging.DEBUG, "coblock"):
        coblock.solve(blocks, {"c": coblock.Agree()})
    (line,) = (text for text in caplog.messages if "block solves" in text)
    assert re.search(r"DAQP \d+", line) and re.search(r"SCS \d+", line) and "fell back" in line
