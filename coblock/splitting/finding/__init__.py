"""Which block each column of a compiled problem belongs to. `parties.py` is the way in.

Constraints tie columns into *pieces*, terms join pieces into *groups*, and the shapes of the
variables join groups into *parties*.

Any answer gives the right optimum, since every row between two blocks becomes a coupling. These
rules only decide the speed, and how well the blocks match the user's parties. They read only the
places of the nonzeros, know nothing of cvxpy, and may import `agents.solver.program` and
`protocols`.
"""
