"""The user's lists of contingencies and tables of costs, matched to the case.

It may import `model`, `apps.grid` and `apps.tables`.
"""
