"""The default method: its iteration, its acceleration, its choice of ρ and its projection.

It may import `run`, `problem` and `method`, and none of the paper's methods.
"""
