"""Every use of what cvxpy does not promise to keep: its reductions, classes and private fields.

A name that has gone raises the error of `versions.py`, and `self_check.py` catches one whose
meaning has changed. Of ours, this folder may import only `agents.solver.program` and `protocols`.
"""
