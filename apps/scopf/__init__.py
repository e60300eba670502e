"""Security-constrained DC optimal power flow.

`api` takes the user's choices, `plan` turns them into each party's data, and `party` builds blocks
and methods from that. Below them, each part may import only those after it: `results`, `methods`,
then `master`, `subproblems` and `inputs` (which never import each other), then `model` and `lp`.
"""

from coblock.apps.scopf.api import export_scopf, scopf
from coblock.apps.scopf.results import pictures as pictures  # registers them
from coblock.apps.scopf.results.result import ScopfResult

__all__ = ["ScopfResult", "export_scopf", "scopf"]
