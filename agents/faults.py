"""What an agent says about a failure: all of it to its owner, little to the coordinator."""

import sysconfig
import traceback
from pathlib import Path

from coblock.agents.oracle import BlockError
from coblock.protocols.errors import CoblockError, InputError
from coblock.protocols.wire.codec import TooLarge
from coblock.protocols.wire.messages import Fault, FaultKind


class Abandoned(BaseException):
    """Raised inside a job whose answer nobody wants. A block's `except Exception` lets it pass."""


class BlockFailure(Exception):
    """`error`, raised by the block called `block`."""

    def __init__(self, block: str, error: BaseException) -> None:
        self.block = block
        self.kind: FaultKind = "error"
        # An exception's text may quote private data, so only the project's own words are shared.
        self.public = f"it raised {type(error).__name__} (its own output has the details)"
        self.private = f"it raised {type(error).__name__}: {error}{_place(error)}"
        if isinstance(error, BlockError | TooLarge):
            self.kind = getattr(error, "kind", "error")
            self.public = self.private = str(error)
        elif isinstance(error, InputError):
            self.kind = "input"
            self.public = "its model or data was refused (its own output has the details)"
            self.private = str(error)
        super().__init__(self.private)

    def for_owner(self) -> CoblockError:
        kind = InputError if self.kind == "input" else CoblockError
        return kind(f"Block {self.block!r}: {self}")

    def as_fault(self, epoch: int, number: int, in_full: bool = False) -> Fault:
        reason = (self.private if in_full else self.public)[:4000]
        return Fault(epoch, number, self.kind, self.block, reason.encode(errors="replace").decode())


def _place(error: BaseException) -> str:
    """The innermost line of the user's own code, in place of a traceback."""
    libraries = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<")
    ours = Path(__file__).parent
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not frame.filename.startswith(libraries) and ours not in path.parents:
            return f" ({path.name}, line {frame.lineno})"
    return ""
