"""Which methods have answered, for the debug log of the agent that asked."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Usage:
    """Counts of answers. One fell back if it is not by the first method for its kind of block."""

    methods: Counter[str] = field(default_factory=Counter)
    fell_back: int = 0
    unchecked: int = 0

    def __str__(self) -> str:
        methods = ", ".join(f"{name} {count}" for name, count in self.methods.most_common())
        return (
            f"{self.methods.total()} block solves: {methods}. "
            f"{self.fell_back} fell back, and {self.unchecked} could not be verified."
        )


_usage: ContextVar[Usage | None] = ContextVar("usage", default=None)


@contextmanager
def counting(into: Usage) -> Iterator[None]:
    """Count the answers that this thread gets in the meantime."""
    token = _usage.set(into)
    try:
        yield
    finally:
        _usage.reset(token)


@contextmanager
def falling_back(really: bool) -> Iterator[None]:
    """Count the answers in the meantime as having fallen back, whichever method gives them."""
    usage = _usage.get() or Usage()
    answers, fell_back = usage.methods.total(), usage.fell_back
    yield
    if really:
        usage.fell_back = fell_back + usage.methods.total() - answers


def record(method: str, fell_back: bool = False, checked: bool = True, count: int = 1) -> None:
    """`method` has given `count` answers."""
    if count and (usage := _usage.get()):
        usage.methods[method] += count
        usage.fell_back += count * fell_back
        usage.unchecked += count * (not checked)
