"""How far a block is with a long answer. Its agent tells the coordinator with each beat."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from coblock.protocols.wire.messages import MOST_TALLIES, Tally

_tallies: ContextVar[dict[str, Tally]] = ContextVar("tallies")


def tally(what: str, done: int, total: int) -> None:
    """From within an answer: `done` of `total` are `what`, such as "outages checked".

    The coordinator adds up the agents' counts, and shows the first stage that is unfinished.
    """
    tallies = _tallies.get({})
    if what in tallies or len(tallies) < MOST_TALLIES:
        tallies[what] = Tally(what[:200] or "done", max(int(done), 0), max(int(total), 0))


@contextmanager
def tallying(into: dict[str, Tally]) -> Iterator[None]:
    token = _tallies.set(into)
    try:
        yield
    finally:
        _tallies.reset(token)
