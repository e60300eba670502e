"""A record's file. Each entry is its length, its msgpack and a signature over all up to there.

So whatever a killed process leaves can be checked, and only the key's owner can change any of it.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from typing import Any, cast

from coblock.protocols.errors import InputError
from coblock.protocols.events import timestamp
from coblock.protocols.keys import KeyPair, is_key
from coblock.protocols.records.entries import Entry, Heading
from coblock.protocols.records.signing import SIGNATURE_BYTES, Signer, is_signed
from coblock.protocols.version import LATER
from coblock.protocols.version import VERSION as COBLOCK
from coblock.protocols.wire.codec import Malformed, pack, unpack

VERSION = 1
SUFFIX = ".record"
_FIRST_LINE = b"coblock record %d\n" % VERSION
_LENGTH_BYTES = 4


class Damaged(InputError):
    """A record is missing, cut or changed."""


class Record:
    """A file whose chain has been checked under the key in its heading. Raises `Damaged`.

    With `cut` true, its last entry is incomplete, and does not count.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.cut = path, False
        self.link, self.size = b"", len(_FIRST_LINE)  # the hash and the length of all whole entries
        self._places: list[tuple[int, int]] = []
        try:
            seals = list(self._scan())
        except OSError as error:
            raise Damaged(f"Cannot read the record {path}: {error.strerror}.") from None
        if not seals:
            raise self.damage("is cut short in its first entry")
        heading = self[0]
        if not isinstance(heading, Heading) or not (heading.key is None or is_key(heading.key)):
            raise self.damage("has been changed, in entry 1")
        self.heading = heading
        if not _holds(heading.key, *seals[-1]):  # the last one covers all the others
            first = next(i for i, seal in enumerate(seals, 1) if not _holds(heading.key, *seal))
            raise self.damage(f"has been changed, in entry {first} of {len(seals)}")

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> Entry:
        """Read when it is needed: a thousand parties' records fit neither memory nor open files."""
        start, length = self._places[index]
        with open(self.path, "rb") as file:
            file.seek(start)
            try:
                return cast(Entry, unpack(file.read(length), cast(Any, Entry)))
            except Malformed:
                raise self.damage(f"has been changed, in entry {index % len(self) + 1}") from None

    def damage(self, what: str) -> Damaged:
        return Damaged(f"The record {self.path} {what}.")

    def _scan(self) -> Iterator[tuple[bytes, bytes]]:
        with open(self.path, "rb") as file:
            end, line = os.fstat(file.fileno()).st_size, file.readline(40)
            if line != _FIRST_LINE:
                if later := re.fullmatch(rb"coblock record (\d+)\n", line):
                    raise self.damage(f"has version {int(later[1])}, which needs {LATER}")
                raise self.damage("is damaged, or is no record")
            while self.size < end:
                length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
                if (after := self.size + _LENGTH_BYTES + length + SIGNATURE_BYTES) > end:
                    self.cut = True
                    return
                message = _message(self.link, file.read(length))
                self._places.append((self.size + _LENGTH_BYTES, length))
                yield message, (seal := file.read(SIGNATURE_BYTES))
                self.link, self.size = message + seal, after


class Writer:
    """Begins the record at `path`, or goes on with its own. Raises `OSError` or `Damaged`."""

    def __init__(
        self, path: Path, keys: KeyPair | None, party: str | None, run_id: str, label: str = ""
    ) -> None:
        self.path, self._signer = path, Signer(bytes.fromhex(keys.secret)) if keys else None
        self._link, self._size = b"", 0
        public = keys.public if keys else None
        if path.exists() and path.stat().st_size:
            earlier = Record(path)
            if (earlier.heading.party, earlier.heading.key) != (party, public):
                raise earlier.damage("was begun under another name or key")
            self._link, self._size = earlier.link, earlier.size
            os.truncate(path, self._size)  # what a kill has torn was never acted on
        else:
            self.add(Heading(party, public, run_id, label, timestamp(), COBLOCK))

    def add(self, entry: Entry) -> None:
        message = _message(self._link, body := pack(entry))
        seal = self._signer.sign(message) if self._signer else _checksum(message)
        data = _FIRST_LINE * (not self._size) + len(body).to_bytes(_LENGTH_BYTES, "little")
        data += body + seal
        try:
            with open(self.path, "ab") as file:
                file.write(data)
        except OSError:
            with contextlib.suppress(OSError):
                os.truncate(self.path, self._size)
            raise
        self._link, self._size = message + seal, self._size + len(data)


def file_name(run_id: str, party: str | None) -> str:
    side = "coordinator" if party is None else f"agent-{plain_name(party)}"
    return f"{plain_name(run_id)}.{side}{SUFFIX}"


def plain_name(text: str) -> str:
    """The coordinator chooses a run's id, so that may not choose a path. Case may not count."""
    plain = re.sub(r"[^a-z0-9_-]", "_", text.lower()[:60])
    return text if text and plain == text else f"{plain}+{sha256(text.encode()).hexdigest()[:8]}"


def _message(link: bytes, body: bytes) -> bytes:
    return _FIRST_LINE + sha256(link + body).digest()


def _checksum(message: bytes) -> bytes:
    """In place of a signature, in a run without keys. It shows damage, but not forgery."""
    return sha256(message).digest().ljust(SIGNATURE_BYTES, b"\0")


def _holds(key: str | None, message: bytes, seal: bytes) -> bool:
    return is_signed(bytes.fromhex(key), message, seal) if key else seal == _checksum(message)
