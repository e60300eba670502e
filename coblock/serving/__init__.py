"""Being one party of a run that somebody else coordinates, and what that party takes home.

It may import `agents`, `files`, `runfile` and what they stand on, and not `session`.
"""
