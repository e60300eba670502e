"""PyPSA's networks, read without importing PyPSA.

`components` reads the tables and their series, `network` models one snapshot, and `attributes` says
what it knows of each column. Of the other readers it may import only `records` and `accounting`.
"""
