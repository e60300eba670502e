"""What the coordinator knows of a problem: the couplings, and the layout of their rows.

It may import `protocols`, and nothing else of the coordinator.
"""
