"""Being a party: the loop that joins a run and answers for its blocks.

It may import `protocols`, and never `coordinator`: that is the privacy boundary.
"""
