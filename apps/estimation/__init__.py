"""Multi-area AC state estimation: areas keep their meters, and agree on boundary voltages."""

from coblock.apps.estimation import pictures as pictures  # registers them
from coblock.apps.estimation.estimator import estimate, export_estimate
from coblock.apps.estimation.result import EstimateResult
from coblock.apps.estimation.simulation import Simulation

__all__ = ["EstimateResult", "Simulation", "estimate", "export_estimate"]
