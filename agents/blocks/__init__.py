"""The blocks that users write: `Block`, `ProxBlock` and `Rows`.

`program_block.py` answers every question from a compiled program, for `Block` and for `split`.
A `Batch` answers for many blocks at once.
`modelling/` checks and compiles a cvxpy model. Only that, `cvxpy_adapter/` and `block.py` import
cvxpy. This folder may import `agents.solver`, `agents.oracle` and `protocols`.
"""
