"""What each side of a masked run keeps for an audit: a file of signed entries, in a hash chain.

docs/audit.md specifies it. It may import `wire` and the modules beside this folder.
"""
