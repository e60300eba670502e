"""Air-quality fusion: each station fits its own model, tied to its neighbours' models.

`inputs` reads the files, and `model` fits and fills; a `Record` is all that passes between them.
It may import `coblock`, `coblock.extend` and `tables`.
"""

from coblock.apps.air import pictures as pictures  # registers them
from coblock.apps.air.fusion import air, export_air
from coblock.apps.air.result import AirResult, StationFit

__all__ = ["AirResult", "StationFit", "air", "export_air"]
