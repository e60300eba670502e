"""Tables of readings over time: each row's time and owner, and which readings are gaps.

It stands on the plain tables, which never import it. `cluster` and `air` share it.
"""
