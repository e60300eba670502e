"""Errors whose message is written for the user, and shown without a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import SupportsInt


class CoblockError(Exception):
    """Base of coblock's errors."""


class InputError(CoblockError, ValueError):
    """A model, file or option is wrong. The message names the cause and the place."""


class NetworkError(CoblockError):
    """An address, a key or a peer cannot be used."""


class Refusal(CoblockError):
    """Why a party of a masked run will not answer. It rests on nothing private, and is told."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence to append to a complaint about `word`: its likely spelling, or all `known`."""
    choices = list(known)
    if close := get_close_matches(word.lower(), choices, n=1):
        return f" Did you mean {close[0]!r}?"
    return f" Choose from: {listing(choices, 12)}." if choices else ""


def listing(names: Iterable[object], most: int = 5) -> str:
    """`names` in a sentence, at `most` so many: `a, b, c and 4 more`."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def counted(count: SupportsInt, noun: str, plural: str = "s") -> str:
    """`count` and `noun`, with the ending `plural` unless it is 1: `1 bus`, or `1,024 buses`."""
    return f"{int(count):,} {noun}{plural * (int(count) != 1)}"


@contextmanager
def writing(path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def missing_extra(purpose: str, extra: str) -> InputError:
    """The error for an optional dependency: `purpose` needs the `extra` of that name."""
    return InputError(
        f"{purpose} needs the '{extra}' extra. In coblock's source folder, run: "
        f"pip install '.[{extra}]'"
    )
