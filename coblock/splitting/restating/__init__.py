"""The user's problem in an equivalent form that can be split, and that form compiled.

It works on cvxpy's expressions, and may import `agents.blocks` and `protocols`.
"""
