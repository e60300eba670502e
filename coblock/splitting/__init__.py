"""From one cvxpy `Problem` to blocks: `coblock.split`, and `problem.solve(method="coblock")`.

`problem.py` is the way in and the way back. `restating/` compiles the problem, with variables for
its totals. `finding/` tells which block each column belongs to, and `partition.py` cuts them out.

This folder may import `agents` and `coordinator`. `registration.py` is loaded with `coblock`
itself, so it imports only the standard library. An agent's process needs only `blocks.py`, which
does without cvxpy.
"""
