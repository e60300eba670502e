"""Standard error while a command runs: progress, notices, and errors without a traceback."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator
from enum import StrEnum
from typing import Annotated

import typer

from coblock._runtime.progress import Terminal
from coblock.protocols.errors import CoblockError, InputError

EXIT_CODES = {
    "optimal": 0,
    "infeasible": 3,
    "unbounded": 3,
    "diverged": 4,
    "stalled": 4,
    "round-limit": 4,
    "time-limit": 4,
    "agent-failed": 5,
    "interrupted": 130,
}
_BAD_INPUT, _FAILURE = 2, 5


class Level(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


LOG_LEVEL = Annotated[
    Level | None,
    typer.Option(
        case_sensitive=False,
        metavar="LEVEL",
        help="What to log on standard error: debug, info, warning or error.",
    ),
]
LOG_JSON = Annotated[bool, typer.Option("--log-json", help="Log one JSON object a line.")]


@contextlib.contextmanager
def terminal(
    usual: int = logging.WARNING, chosen: Level | None = None, as_json: bool = False
) -> Iterator[Terminal]:
    """Every command runs inside this. SIGTERM counts as Ctrl-C."""
    level = logging.getLevelNamesMapping()[chosen.name] if chosen else usual
    progress = not chosen or level <= logging.INFO
    handler, log = Terminal(level, progress, as_json), logging.getLogger("coblock")
    log.addHandler(handler)
    log.setLevel(level)
    log.getChild("progress").setLevel(logging.INFO if progress else level)
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
    try:
        yield handler
    except CoblockError as error:
        handler.fail("error", f"Error: {error}")
        raise typer.Exit(_BAD_INPUT if isinstance(error, InputError) else _FAILURE) from None
    except KeyboardInterrupt:
        handler.fail("interrupted", "Interrupted.")
        raise typer.Exit(EXIT_CODES["interrupted"]) from None
    finally:
        handler.clear()
        log.removeHandler(handler)
        log.getChild("progress").setLevel(logging.NOTSET)
