"""Launchers on Ray, Spark and MPI. Each engine is imported only when it is asked for.

It may import `supervisor` and `job`, and none of the local launchers.
"""
