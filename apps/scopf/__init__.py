"""Security-constrained DC optimal power flow."""

from coblock.apps.scopf import pictures as pictures  # registers them
from coblock.apps.scopf.api import export_scopf, scopf
from coblock.apps.scopf.result import ScopfResult

__all__ = ["ScopfResult", "export_scopf", "scopf"]
