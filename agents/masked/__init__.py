"""Being a party of a masked run: its terms, the checks on each order, and its masked answers.

It may import `host` and what that stands on, and not `agent`. It opens no socket.
"""
