"""From one cvxpy `Problem` to blocks: `coblock.split`, and `problem.solve(method="coblock")`.

`whole.py` is the way in. This folder may import `agents` and `coordinator`.
`registration.py` is loaded with `coblock` itself, so it imports only the standard library, and
an agent's process needs only `part.py`, which does without cvxpy.
"""
