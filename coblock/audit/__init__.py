"""The audit of a masked run: the coordinator's own record, and its rerun on the parties' records.

It may import `files`, `runfile`, `coordinator` and `protocols`, and neither `session` nor `agents`:
it needs no block and no secret key.
"""
