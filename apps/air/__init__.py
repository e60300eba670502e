"""Air-quality fusion: each station fits its own model, tied to its neighbours' models."""

from coblock.apps.air import pictures as pictures  # registers them
from coblock.apps.air.fusion import air, export_air
from coblock.apps.air.result import AirResult, StationFit

__all__ = ["AirResult", "StationFit", "air", "export_air"]
