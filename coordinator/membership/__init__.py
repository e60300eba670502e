"""Who takes part in a run: admitting agents, following their health, and mustering masked parties.

It may import `problem`, `status` and `totals`. It knows no method.
"""
