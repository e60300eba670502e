"""Standard error while a command runs: progress, notices, and errors without a traceback."""

import contextlib
import json
import logging
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from coblock.protocols.errors import CoblockError, InputError
from coblock.protocols.events import timestamp
from coblock.text import printable

if TYPE_CHECKING:
    from coblock.coordinator.result import Round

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
_TALLY_SECONDS = 5.0  # between the lines of a long round, off a terminal
_CLEAR_LINE = "\r\x1b[K"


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


class Terminal(logging.Handler):
    """Progress is one line that is rewritten on a terminal; elsewhere a plain line now and then."""

    def __init__(self, level: int, progress: bool = True, as_json: bool = False) -> None:
        super().__init__()  # the loggers choose what is shown
        self._progress, self._as_json, self._every_round = progress, as_json, level <= logging.DEBUG
        self._live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._live &= not (as_json or self._every_round)
        self._line_open = False
        self._due = self._tally_due = 0.0

    def show_round(self, latest: "Round") -> None:
        landmark = str(latest.number).rstrip("0") in ("1", "2", "5")
        early = time.monotonic() < self._due and (self._live or not landmark)
        if not self._progress or (early and not self._every_round):
            return
        self._due = time.monotonic() + (0.1 if self._live else 1.0)
        parts = [f"{latest.phase} round {latest.number}".strip(), f"{latest.seconds:.1f} s"]
        parts += [f"primal {latest.primal:.1e}", f"dual {latest.dual:.1e}"]
        parts += [f"{name.replace('_', ' ')} {value:.8g}" for name, value in latest.figures.items()]
        line = "  ".join(parts)
        if self._live:
            self._rewrite(line)
        elif self._as_json:
            figures = {"primal": latest.primal, "dual": latest.dual, **latest.figures}
            finite = {name: x if math.isfinite(x) else None for name, x in figures.items()}
            self._write_json("info", "round", line, {"round": latest.number, **finite})
        else:
            self._write(line + "\n")

    def fail(self, event: str, text: str) -> None:
        if self._as_json:
            self._write_json("error", event, text, {})
        else:
            self.say(text)

    def say(self, text: str) -> None:
        self.clear()
        self._write(printable(text) + "\n")

    def clear(self) -> None:
        if self._line_open:
            self._line_open = False
            self._write(_CLEAR_LINE)

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "event", "") == "progress":
            if self._live:
                return self._rewrite(" ".join(printable(record.getMessage()).split()))
            if time.monotonic() < self._tally_due:
                return
            self._tally_due = time.monotonic() + _TALLY_SECONDS
        if self._as_json:
            event, facts = getattr(record, "event", "notice"), getattr(record, "facts", {})
            self._write_json(record.levelname.lower(), event, record.getMessage(), facts)
        else:
            self.say(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {record.getMessage()}")

    def _rewrite(self, line: str) -> None:
        self._line_open = True
        width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        self._write(_CLEAR_LINE + line[: width - 1])

    def _write_json(self, level: str, event: str, text: str, facts: dict[str, object]) -> None:
        fields = {"time": timestamp(), "level": level, "event": event, "message": text}
        self._write(json.dumps(fields | facts) + "\n")

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # nobody is reading; the run need not end for that
            sys.stderr.write(text)
            sys.stderr.flush()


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
