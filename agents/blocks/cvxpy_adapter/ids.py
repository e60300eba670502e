"""The counter that numbers a process's cvxpy objects. It does not import cvxpy."""

import sys

from coblock.agents.blocks.cvxpy_adapter.versions import relying_on, require

_WHAT = "how it numbers its objects"


def next_id() -> int:
    """0 if cvxpy is not in use."""
    cvxpy = sys.modules.get("cvxpy")
    return int(cvxpy.Variable().id) + 1 if cvxpy else 0


def skip_ids(count: int) -> None:
    """So that an object made here cannot take the number of one from another process."""
    if next_id() in range(1, count):
        with relying_on(_WHAT):
            sys.modules["cvxpy.lin_ops.lin_utils"].ID_COUNTER.count = count
        require(next_id() > count, _WHAT)
