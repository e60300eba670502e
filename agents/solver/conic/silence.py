"""SCS writes its warnings to `sys.stdout`, whatever its settings say. They are not for the user."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_silenced: set[int] = set()  # threads


class _Filter:
    """Stands in for a stream, and passes on what other threads write."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> Any:
        dropped = self.stream is None or threading.get_ident() in _silenced
        return len(text) if dropped else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


# Kept alive: `print` holds no reference of its own to the stream that it is writing to.
_filter = _Filter(None)


@contextmanager
def silence() -> Iterator[None]:
    """Drop what this thread writes to `sys.stdout` in the meantime."""
    global _filter
    with _lock:
        _silenced.add(threading.get_ident())
        if not isinstance(stream := sys.stdout, _Filter):
            sys.stdout = _filter = _filter if _filter.stream is stream else _Filter(stream)
    try:
        yield
    finally:
        with _lock:
            _silenced.discard(threading.get_ident())
            if not _silenced and isinstance(sys.stdout, _Filter):
                sys.stdout = sys.stdout.stream
