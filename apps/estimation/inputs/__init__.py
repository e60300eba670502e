"""Measurements from tables or from a simulation, and the division into areas.

It may import `model`, `apps.grid` and `apps.tables`.
"""
