"""From a file's bytes, or a DataFrame, to cells of text: encoding, separator, header and margins.

Of `tables`, it may import `names` and `numbers`.
"""
