"""From a file, a name or an object to a `Case`. Nothing in a file is ever executed.

It may import `grid.case` and `grid.columns`, and none of the network models.
"""
