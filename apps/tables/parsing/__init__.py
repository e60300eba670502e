"""From a file's bytes to cells of text: its encoding, separator, header and margins.

Of `tables`, it may import `names` and `numbers`.
"""
