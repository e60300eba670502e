"""The study that every party knows: limits, outages, costs and cuts.

It may import `apps.grid`, and no other part of SCOPF.
"""
