"""Multi-area AC state estimation: areas keep their meters, and agree on boundary voltages.

`api` shares out the data, and `party` builds an area from its share. Below them, each part may
import only those after it: `results`, `inputs` and `solving` (which never import each other),
`model`.
"""

from coblock.apps.estimation.api import estimate, export_estimate
from coblock.apps.estimation.inputs.simulation import Simulation
from coblock.apps.estimation.results import pictures as pictures  # registers them
from coblock.apps.estimation.results.result import EstimateResult

__all__ = ["EstimateResult", "Simulation", "estimate", "export_estimate"]
