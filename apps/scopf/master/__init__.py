"""Benders' master problem: the base case, which alone holds the costs.

It may import `model` and `lp`, and never `subproblems`.
"""
