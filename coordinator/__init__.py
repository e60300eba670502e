"""The side that holds the couplings and sequences the rounds.

It may import `protocols`, and never `agents` or the reports.
"""
