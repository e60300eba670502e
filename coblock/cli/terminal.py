"""Standard error while a command runs: progress, notices, and errors without a traceback."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import typer

from coblock.protocols.errors import CoblockError, InputError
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
_CLEAR_LINE = "\r\x1b[K"


class Terminal(logging.Handler):
    """One line that is rewritten on a terminal; elsewhere a plain line now and then."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self._live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._line_open = False
        self._due = 0.0

    def show_round(self, latest: Round) -> None:
        landmark = str(latest.number).rstrip("0") in ("1", "2", "5")
        if time.monotonic() < self._due and (self._live or not landmark):
            return
        self._due = time.monotonic() + (0.1 if self._live else 1.0)
        parts = [f"{latest.phase} round {latest.number}".strip(), f"{latest.seconds:.1f} s"]
        parts += [f"primal {latest.primal:.1e}", f"dual {latest.dual:.1e}"]
        parts += [f"{name.replace('_', ' ')} {value:.8g}" for name, value in latest.figures.items()]
        line = "  ".join(parts)
        if self._live:
            self._line_open = True
            width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
            self._write(_CLEAR_LINE + line[: width - 1])
        else:
            self._write(line + "\n")

    def say(self, text: str) -> None:
        self.clear()
        self._write(printable(text) + "\n")

    def clear(self) -> None:
        if self._line_open:
            self._line_open = False
            self._write(_CLEAR_LINE)

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # nobody is reading; the run need not end for that
            sys.stderr.write(text)
            sys.stderr.flush()


@contextlib.contextmanager
def terminal(level: int = logging.WARNING) -> Iterator[Terminal]:
    """Every command runs inside this. SIGTERM counts as Ctrl-C."""
    handler, log = Terminal(level), logging.getLogger("coblock")
    log.addHandler(handler)
    log.setLevel(level)
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
    try:
        yield handler
    except CoblockError as error:
        handler.say(f"Error: {error}")
        raise typer.Exit(_BAD_INPUT if isinstance(error, InputError) else _FAILURE) from None
    except KeyboardInterrupt:
        handler.say("Interrupted.")
        raise typer.Exit(EXIT_CODES["interrupted"]) from None
    finally:
        handler.clear()
        log.removeHandler(handler)
