"""The mathematics: the regression that ties the stations, and the filling of gaps.

It starts from a `Record`, and never imports `inputs`.
"""
