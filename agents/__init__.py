"""Blocks, and the loop that answers for them."""
