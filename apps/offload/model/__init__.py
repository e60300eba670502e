"""The mathematics: stations and access points as blocks, and their objective in each round.

It may import `network` and `utilities`, and never `inputs`.
"""
