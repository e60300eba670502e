"""Test blocks and methods in one process, through the real agents, codec and driver.

It may import all of the library, and neither `apps` nor `cli`.
"""

from coblock.testing.faults import Faults
from coblock.testing.harness import Harness
from coblock.testing.transcript import Message

__all__ = ["Faults", "Harness", "Message"]
