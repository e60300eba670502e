"""The proximal operator of a compiled conic program, solved again and again.

`prox.py` is the way in for one program, and `batch/solver.py` for many. `settings.py` has every
tolerance. This folder knows neither cvxpy nor messages, and may import only `protocols.arrays`.
"""
