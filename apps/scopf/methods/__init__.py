"""What the coordinator runs: Benders, the paper's ADMM, a check, or one central program.

It may import `master`, `subproblems`, `model` and `lp`.
"""
