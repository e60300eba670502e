"""What crosses between an agent and the coordinator, and how it travels.

Both sides stand on it, so it imports nothing else of coblock.
"""
