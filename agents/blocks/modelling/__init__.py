"""A cvxpy model checked, compiled to a `Program`, and given its solution back.

It uses cvxpy's documented names, and `cvxpy_adapter` for the rest. It may import what
`agents.blocks` may, and all of that folder but `block.py`.
"""
