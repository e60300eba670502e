"""The mathematics: k-means from pooled sums, and the holder that adds to them.

It starts from `Profiles`, and never imports `inputs`.
"""
