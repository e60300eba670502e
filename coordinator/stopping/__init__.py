"""When a run ends, and as what: residuals, infeasibility and unboundedness.

It serves every method alike. It may import `problem`, `run` and the acceleration in `methods`,
and neither a method nor the driver.
"""
