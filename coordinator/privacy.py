"""Whether a solve is open or masked."""

from typing import Any

from coblock.coordinator.method import Method
from coblock.protocols.errors import InputError, suggestion

_PRIVACIES = ("open", "masked")


def check_privacy(privacy: object) -> str:
    if not isinstance(privacy, str) or privacy not in _PRIVACIES:
        raise InputError(f"There is no privacy {privacy!r}.{suggestion(str(privacy), _PRIVACIES)}")
    return privacy


def choose_privacy(asked: str | None, method: Method[Any], started: str | None) -> str:
    """`started` is the privacy that the session's agents already have."""
    default = started or ("masked" if method.masked_by_default else "open")
    privacy = default if asked is None else check_privacy(asked)
    if started not in (None, privacy):
        raise InputError(f"This session is {started}: a {privacy} solve needs a new one.")
    if privacy == "masked" and not method.from_totals:
        raise InputError(
            f"Method {method.name!r} cannot be masked: its coordinator works with each block's own "
            "answer, and a masked run shows it only totals. Use method 'auto' where it applies, "
            "or privacy 'open'."
        )
    return privacy
