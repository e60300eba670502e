"""The proxes of many small programs under linear constraints, with no Python work for each.

`solver.py` is the way in. It may import `linalg`, and neither `qp` nor `conic`.
"""
