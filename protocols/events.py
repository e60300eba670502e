"""What either side logs about its connections. docs/operations.md lists the events."""

import logging
import secrets
from datetime import UTC, datetime

_log = logging.getLogger("coblock")


def note(event: str, message: str, **facts: object) -> None:
    """`event` and `facts` are for programs, and `message` says the same to people."""
    _log.info("%s", message, extra={"event": event, "facts": facts})


def warn(event: str, message: str, **facts: object) -> None:
    _log.warning("%s", message, extra={"event": event, "facts": facts})


def timestamp() -> str:
    """Now, in ISO 8601 and UTC."""
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def new_run_id() -> str:
    return secrets.token_hex(8)
