"""Why a run is not converging: it is infeasible, unbounded, diverging or stalled.

It may import `stopping`, `run`, `problem` and the acceleration in `methods`, and not the driver.
"""
