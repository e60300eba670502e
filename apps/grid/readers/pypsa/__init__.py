"""PyPSA's networks, read without importing PyPSA.

Of the other readers it may import only `records`.
"""
