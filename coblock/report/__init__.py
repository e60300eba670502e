"""A result as its user sees it: the opening lines, the pictures and the page.

It may import `coordinator` and `protocols`, and neither `agents` nor `launchers`.
"""
