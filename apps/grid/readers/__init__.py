"""From a file, a name or an object to a `Case`. Nothing in a file is ever executed.

It may import `grid.case`, `grid.columns` and `grid.graph`, and none of the network models.
"""
