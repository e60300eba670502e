"""From the user's tables or arrays to a `Network`.

It may import `tables`, `network` and `utilities`, and never `model`.
"""
