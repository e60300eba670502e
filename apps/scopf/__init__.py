"""Security-constrained DC optimal power flow.

`api` takes the user's `choices`, `cases` applies them to each period, `plan` makes each party's
data of that, and `party` builds blocks and methods from it. Below them, each part may import only
those after it: `results`, `methods`, then `master`, `subproblems` and `inputs` (which never import
each other), then `model` and `lp`.
"""

from coblock.apps.scopf.api import export_scopf, scopf
from coblock.apps.scopf.results import pictures as pictures  # registers them
from coblock.apps.scopf.results.result import ScopfResult

__all__ = ["ScopfResult", "export_scopf", "scopf"]
