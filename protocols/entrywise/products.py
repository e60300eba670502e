"""Products of long vectors, off BLAS: its threads would spin on the cores that agents need."""

from typing import Any

import numpy as np

from coblock.protocols.arrays import Floats

_THREADED = 9000  # OpenBLAS may use threads from about this many terms


def dot(left: Floats, right: Floats) -> Any:
    """`left @ right`, where at least one is a vector."""
    if max(left.size, right.size) < _THREADED:
        return left @ right
    return np.einsum("...i,i->..." if right.ndim == 1 else "i,ij->j", left, right)
