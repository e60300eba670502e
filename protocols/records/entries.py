"""The entries of a record."""

from typing import TypeAlias

from msgspec import Struct

from coblock.protocols.arrays import Floats
from coblock.protocols.wire import messages as m


class _Entry(Struct, tag_field="entry", tag=str.lower, omit_defaults=True):
    pass


class Heading(_Entry):
    """The first of every record."""

    party: str | None  # None for the coordinator
    key: str | None  # the public one that the record is signed under
    run_id: str
    label: str
    time: str
    coblock: str  # the version that wrote it


class Ended(_Entry):
    """The last, unless the party comes back to the same run."""

    status: str
    message: str
    told: bool = False  # the coordinator said so; otherwise it is this side's own account


# A party's.


class Joined(_Entry):
    """A new life of the agent takes part: its first in this run, or one after a restart."""

    blocks: tuple[m.BlockInfo, ...]


class Asked(_Entry):
    """Written before any of it runs."""

    request: m.Request


class Answered(_Entry):
    """Written before it is sent. An answer that is not masked or public is left empty."""

    answer: m.Reply | m.Fault


# The coordinator's.


class Declared(_Entry):
    """All that its orders follow from, besides the totals."""

    agents: list[str]
    couplings: dict[str, tuple[str, Floats]]  # each one's key in a run file, and its c
    options: bytes  # those that a run file could hold, and the parameters, packed
    files: dict[str, bytes]  # the checkpoint and the warm start, as they were at the beginning
    rolling: bool = False  # those two are one file
    start: bytes = b""  # what it took from an earlier result
    earlier_run: str = ""  # the session's last


class Waited(_Entry):
    """It has waited for the parties: to join, or to answer the exchange of this number."""

    exchange: int  # 0 for their joining
    status: str = ""  # if it did not wait to the end: why, as a run's status or "cancelled"
    message: str = ""
    missing: dict[str, str] = {}  # the parties that it blames for that, and for what
    blocks: dict[str, tuple[m.BlockInfo, ...]] = {}  # once they have joined
    muster: bytes = b""  # then too: a digest of the earlier run's muster, if its masks still hold


class Interrupted(_Entry):
    """Its user's callback ended the run after this round."""

    round: int


class Published(_Entry):
    status: str
    rounds: int
    objective: float | None
    prices: dict[str, Floats]
    left_out: dict[str, str] = {}


Entry: TypeAlias = (
    Heading | Ended | Joined | Asked | Answered | Declared | Waited | Interrupted | Published
)
