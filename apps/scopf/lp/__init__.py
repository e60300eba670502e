"""Linear and quadratic programs: HiGHS, Clarabel and a dense simplex method.

It knows nothing of grids, and imports no other part of SCOPF.
"""
