"""What outages keep between rounds, within a number of bytes."""

from typing import Generic, Protocol, TypeVar

_OVERHEAD = 1000  # bytes of Python objects around an entry's arrays


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=_Sized)


class Cache(Generic[T]):
    """Outages are asked in a cycle, so the oldest entry is needed next, and a new one is refused.

    Room is made between rounds, by dropping what the last round did not use.
    """

    def __init__(self, most_bytes: int) -> None:
        self.nbytes, self._most = 0, most_bytes
        self._entries: dict[int, tuple[T, int]] = {}
        self._used: set[int] = set()
        self._refused = False

    def take(self, key: int) -> T | None:
        entry, size = self._entries.pop(key, (None, 0))
        self.nbytes -= size
        return entry

    def put(self, key: int, entry: T) -> None:
        self.take(key)
        if self.nbytes + (size := entry.nbytes + _OVERHEAD) > self._most:
            self._refused = True
            return
        self._entries[key] = entry, size
        self.nbytes += size
        self._used.add(key)

    def end_round(self) -> None:
        for key in self._entries.keys() - self._used if self._refused else ():
            self.take(key)
        self._used, self._refused = set(), False
