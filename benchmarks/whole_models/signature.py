"""What every model takes and returns."""

from typing import Any

import cvxpy as cp
import numpy as np

Random = np.random.Generator
Coupled = tuple[cp.Problem, list[Any]]  # and its coupling constraints
