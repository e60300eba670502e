"""Power grids: reading cases, and the network models that SCOPF and estimation share.

`readers` makes a `Case`; `dc`, `ac` and `lookup` use one, and never import the readers. Of the
other applications it may import only `tables`.
"""

from coblock.apps.grid.case import Case
from coblock.apps.grid.readers.loading import CaseSource, load_case, load_contab

__all__ = ["Case", "CaseSource", "load_case", "load_contab"]
