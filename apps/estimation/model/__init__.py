"""Meters, what they read, which voltages they fix, and an area's part of the network.

It may import `apps.grid`, and no other part of the estimator.
"""
