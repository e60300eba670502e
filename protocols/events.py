"""What either side logs about its connections. docs/operations.md lists the events."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime

_log = logging.getLogger("coblock")
_muted = ContextVar("muted", default=False)
_log.addFilter(lambda record: not _muted.get())


@contextmanager
def unlogged() -> Iterator[None]:
    """For a rerun, whose events have happened long ago."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def note(event: str, message: str, **facts: object) -> None:
    """`event` and `facts` are for programs, and `message` says the same to people."""
    _log.info("%s", message, extra={"event": event, "facts": facts})


def warn(event: str, message: str, **facts: object) -> None:
    _log.warning("%s", message, extra={"event": event, "facts": facts})


def progress(what: str, done: int, total: int, seconds: float) -> None:
    """On a logger of its own, as a command shows progress even when it shows no notices."""
    facts = {"what": what, "done": done, "total": total, "seconds": seconds}
    message = f"{done:,} of {total:,} {what}, after {seconds:g} s of this round"
    _log.getChild("progress").info("%s", message, extra={"event": "progress", "facts": facts})


def timestamp() -> str:
    """Now, in ISO 8601 and UTC."""
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def new_run_id() -> str:
    return secrets.token_hex(8)
