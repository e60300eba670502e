"""The array types used throughout."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

# Plain data for an application's own questions: None, bool, int, float, str, NumPy arrays,
# and lists or str-keyed dicts of these.
Payload: TypeAlias = dict[str, Any]

# In a block's solution as it is handed in: the key of its constraints' dual values.
DUALS = "(dual values)"
