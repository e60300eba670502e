"""Benders' subproblems: screening the outages, their redispatch, and their cuts.

It may import `model` and `lp`, and never `master`, so it cannot see a cost.
"""
