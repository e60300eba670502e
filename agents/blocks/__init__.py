"""The blocks that users write: `Block`, `ProxBlock` and `Rows`.

A cvxpy model is checked and compiled here, and solved in `agents.solver`. This folder may import
that, `agents.oracle` and `protocols`. It knows nothing of the agent's loop.
"""
