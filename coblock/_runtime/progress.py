"""Progress and notices on standard error, for the commands and for `solve(verbose=True)`."""

import contextlib
import json
import logging
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from coblock.protocols.errors import InputError, counted
from coblock.protocols.events import timestamp
from coblock.text import printable

if TYPE_CHECKING:
    from coblock.coordinator.result import Round, RunResult

_TALLY_SECONDS = 5.0  # between the lines of a long round, off a terminal
_CLEAR_LINE = "\r\x1b[K"
_NO_STREAM = OSError, ValueError, AttributeError  # broken, closed, or None as under pythonw


class Terminal(logging.Handler):
    """Progress is one line that is rewritten on a terminal; elsewhere a plain line now and then."""

    def __init__(self, level: int, progress: bool = True, as_json: bool = False) -> None:
        super().__init__()  # the loggers choose what is shown
        self._progress, self._as_json, self._every_round = progress, as_json, level <= logging.DEBUG
        self._live = _columns() is not None and os.environ.get("TERM") != "dumb"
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

    def before(self, callback: "Callable[[Round], object] | None") -> "Callable[[Round], object]":
        """A callback that shows the round, and then gives the answer of the user's own."""

        def both(latest: "Round") -> object:
            self.show_round(latest)
            return callback and callback(latest)

        return both

    def show_ending(self, result: "RunResult") -> None:
        effort = f"{counted(result.rounds, 'round')}, in {result.seconds:.2f} s"
        advice = "" if result.status == "optimal" else f" {result.message}"
        self.say(f"Ended as {result.status} after {effort}.{advice}")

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
        self._write(_CLEAR_LINE + line[: (_columns() or 80) - 1])

    def _write_json(self, level: str, event: str, text: str, facts: dict[str, object]) -> None:
        fields = {"time": timestamp(), "level": level, "event": event, "message": text}
        self._write(json.dumps(fields | facts) + "\n")

    def _write(self, text: str) -> None:
        with contextlib.suppress(*_NO_STREAM):  # nobody is reading; the run need not end for that
            sys.stderr.write(text)
            sys.stderr.flush()


def verbose_terminal(verbose: object) -> Terminal | None:
    """What shows progress on standard error if the option `verbose` is true, and else None."""
    if verbose not in (True, False, None):
        raise InputError(f"verbose must be True or False, not {verbose!r}.")
    return Terminal(logging.WARNING) if verbose else None


@contextlib.contextmanager
def showing_notices(screen: Terminal | None) -> Iterator[None]:
    """Warnings and the tally of a long round go to `screen`, unless logging is already set up."""
    log = logging.getLogger("coblock")
    with contextlib.ExitStack() as undo:
        if screen:
            undo.callback(screen.clear)
            if not log.hasHandlers():
                tallies = log.getChild("progress")
                undo.callback(log.removeHandler, screen)
                undo.callback(tallies.setLevel, tallies.level)
                log.addHandler(screen)
                tallies.setLevel(logging.INFO)
        yield


def _columns() -> int | None:
    """None off a terminal. Some notebooks and editors claim to be one, but have no size."""
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns if sys.stderr.isatty() else None
    except _NO_STREAM:
        return None
