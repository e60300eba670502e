"""An order that was sent, against the one that follows from the totals.

All but its floats must be the same. Those may differ by rounding, so their gaps are only collected.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import Struct, structs

from coblock.protocols.arrays import Floats
from coblock.protocols.wire import messages as m
from coblock.protocols.wire.codec import Malformed, pack, unpack

# The arguments in which the last bit changes all: 1e-300 is not 0, and 1.999... is column 1.
_SWITCHES = {"select": (0,), "normal_matrix": (1, 2), "refit": (3,)}


class Unlike(Exception):
    """How two orders differ, in more than their floats."""


@dataclass(frozen=True)
class Gap:
    what: str
    expected: Floats
    found: Floats

    @property
    def error(self) -> Floats:
        with np.errstate(all="ignore"):
            both = (self.expected == self.found) | (np.isnan(self.expected) & np.isnan(self.found))
            error = np.where(both, 0.0, self.found - self.expected)
        return np.where(np.isfinite(error), error, np.inf)

    @property
    def size(self) -> float:
        return float(np.abs(self.expected[np.isfinite(self.expected)]).max(initial=0.0))


def order_gaps(expected: m.Step, found: m.Step) -> list[Gap]:
    """In the part that all parties are told alike."""
    if expected.order == found.order:
        return []
    try:
        ours, theirs = unpack(expected.order, m.Order), unpack(found.order, m.Order)
    except Malformed:
        raise Unlike("it is malformed") from None
    if (ours.kind, ours.name) != (theirs.kind, theirs.name):
        raise Unlike(f"it is {_named(theirs)}, where {_named(ours)} follows")
    if ours.rows != theirs.rows:
        raise Unlike("it comes with other vectors")
    # When a register is freed is up to Python's collector, and changes no answer.
    due, sent = ({k: v for k, v in own.common.items() if k != "free"} for own in (ours, theirs))
    lists = due.pop("instructions", []), sent.pop("instructions", [])
    if not isinstance(lists[1], list):
        raise Unlike("it is malformed")
    found_gaps = list(gaps("the order", due, sent))
    for number, (one, other) in enumerate(zip(*lists, strict=False), 1):
        found_gaps += gaps(f"instruction {number} ({one[1]})", one, other)
    if len(lists[0]) != len(lists[1]):
        raise Unlike(f"it has {len(lists[1])} instructions, where {len(lists[0])} follow")
    return found_gaps


def own_gaps(expected: m.Question, found: m.Question) -> list[Gap]:
    """In the part that is one party's own."""
    if type(expected) is not type(found):
        kinds = [type(own).__name__.lower() for own in (found, expected)]
        raise Unlike("it is a {!r}, where a {!r} follows".format(*kinds))
    if not (isinstance(expected, m.Step) and isinstance(found, m.Step)):
        same = pack(expected) == pack(found)
        return [] if same else list(gaps(f"the {type(found).__name__.lower()}", expected, found))
    if (expected.password, expected.rows.size) != (found.password, found.rows.size):
        raise Unlike("it has another password, or other rows")
    if expected.rows.tobytes() == found.rows.tobytes():
        return []
    order = unpack(expected.order, m.Order)
    ours, theirs = (own.rows.reshape(-1, len(order.rows)).T for own in (expected, found))
    if order.kind == "again":
        raise Unlike("it asks again for other rows")
    columns = zip(order.rows, ours, theirs, strict=True)
    return [gap for name, *pair in columns for gap in gaps(f"vector {name}", *pair)]


def check_switches(step: m.Step, inexact: Collection[str]) -> None:
    """No vector that differed by rounding, as its gap names it, may serve as flags or indices."""
    for _, name, arguments in unpack(step.order, m.Order).common.get("instructions", ()):
        for position in _SWITCHES.get(name, ()):
            if (what := f"vector {arguments[position]}") in inexact:
                raise Unlike(f"{what} steers {name!r}, and is not exactly the one that follows")


def gaps(what: str, expected: Any, found: Any) -> Iterator[Gap]:
    if isinstance(expected, Struct) and type(expected) is type(found):
        expected, found = structs.asdict(expected), structs.asdict(found)
    if _is_floats(expected) and _is_floats(found) and np.shape(expected) == np.shape(found):
        if (gap := Gap(what, np.ravel(expected), np.ravel(found))).error.any():
            yield gap
    elif isinstance(expected, dict) and isinstance(found, dict) and list(expected) == list(found):
        for name in expected:
            yield from gaps(f"{what}'s {name}", expected[name], found[name])
    elif _is_sequence(expected) and _is_sequence(found) and len(expected) == len(found):
        for pair in zip(expected, found, strict=True):
            yield from gaps(what, *pair)
    elif pack(expected) != pack(found):
        simple = all(isinstance(own, str | int | None) for own in (expected, found))
        shown = f"{found!r:.60}, where {expected!r:.60} follows" if simple else "another"
        raise Unlike(f"{what} is {shown}" if "(" not in what else f"{what} is another")


def _is_floats(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.dtype.kind == "f")
    if isinstance(value, list):
        return bool(value) and all(isinstance(item, float) for item in value)
    return isinstance(value, float)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _named(order: m.Order) -> str:
    return f"the {order.kind} {order.name[:40]!r}"
