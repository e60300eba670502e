"""The mathematics: each area's fit, and Gauss-Newton on the boundary.

It may import `model` and `apps.grid`, and reads no file.
"""
