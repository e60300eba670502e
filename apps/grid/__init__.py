"""Power grids: reading cases, and the network models that SCOPF and estimation share."""

from coblock.apps.grid.case import Case
from coblock.apps.grid.readers.loading import CaseSource, load_case, load_contab

__all__ = ["Case", "CaseSource", "load_case", "load_contab"]
