"""From a file of one or more stations, in any layout, to a `Record` for each.

It may import `tables`, `record` and `covariates`, and never `model`.
"""
