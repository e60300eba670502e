"""PSS/E's files.

Of the other readers it may import only `records`.
"""
