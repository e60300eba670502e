"""pandapower's networks, read without importing pandapower.

Of the other readers it may import only `records` and `accounting`.
"""
