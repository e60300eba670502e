"""Mobile data offloading: base stations buy capacity from access points.

`inputs` reads the tables, and `model` has the parties; a `Network` is all that passes between them.
It may import `coblock`, `coblock.extend` and the plain `tables`.
"""

from coblock.apps.offload import pictures as pictures  # registers them
from coblock.apps.offload.market import export_offload, offload
from coblock.apps.offload.result import OffloadResult

__all__ = ["OffloadResult", "export_offload", "offload"]
