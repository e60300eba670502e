"""The flags with which the applications are told how to read a table."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Annotated

from typer import Option

MISSING = Annotated[
    list[str] | None,
    Option(
        metavar="VALUE",
        help="A number or word that stands for a gap. May be repeated. Codes such as -999 are "
        "noticed without it, unless it is 'none'.",
    ),
]
WHERE = Annotated[
    list[str] | None,
    Option(metavar="HEADING=VALUE", help="Take only the rows with this value. May be repeated."),
]
VALID = Annotated[
    list[str] | None,
    Option(
        metavar="HEADING=VALUE",
        help="Readings are gaps unless their row has this value. May be repeated. Flags such as "
        "'Invalid' are noticed without it, unless it is 'all'.",
    ),
]
_ONE_FILE = " For one file only, put FILE= in front. [default: guessed]"
HEADER_ROW = Annotated[
    list[str] | None,
    Option(metavar="N", help="The header's line, from 1, or 0 if there is none." + _ONE_FILE),
]
DATES = Annotated[
    list[str] | None,
    Option(metavar="day-first|month-first", help="How to read 01/02/2024." + _ONE_FILE),
]
TIMES = Annotated[
    list[str] | None,
    Option(metavar="start|end", help="Which end of its interval a time is." + _ONE_FILE),
]


@contextlib.contextmanager
def showing_inputs() -> Iterator[None]:
    """An export has no summary, so how its tables were read goes to standard error."""
    log = logging.getLogger("coblock.inputs")
    log.setLevel(logging.getLogger("coblock.progress").getEffectiveLevel())
    try:
        yield
    finally:
        log.setLevel(logging.NOTSET)
