"""The study, as plain data: periods, limits, outages, costs and cuts.

It may import `apps.grid`, and no other part of SCOPF.
"""
