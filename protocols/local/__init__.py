"""The local part of a method: what is kept entry by entry, and shown only as summands.

In an open run the coordinator holds one for all entries. In a masked run each agent holds one for
its own. It may import the rest of `protocols`, and does no I/O.
"""

from coblock.protocols.local.part import LocalPart, Summands

__all__ = ["LocalPart", "Summands"]
