"""The user's files, matched to the case: contingencies, costs, periods, storage, what is watched.

It may import `model`, `apps.grid` and `apps.tables`.
"""
