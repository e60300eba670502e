"""Who takes part in a run: admitting agents, asking them, leaving them out, and mustering masks.

It may import `problem`, `status` and `totals`. It knows no method.
"""
