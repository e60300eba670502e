"""A party's key and peers, as its files have them at present, and the link that they make."""

import asyncio
import itertools
import secrets
from pathlib import Path

from coblock.agents.agent import REDIAL_BEATS
from coblock.agents.masked.guard import Guard
from coblock.coordinator.options import FilePath
from coblock.protocols.errors import InputError
from coblock.protocols.keys import is_key, load_keys
from coblock.protocols.timing import BEAT_SECONDS
from coblock.protocols.transport.addresses import to_dial
from coblock.protocols.transport.ends import Link
from coblock.protocols.transport.zeromq import ZmqLink
from coblock.protocols.wire import codec
from coblock.protocols.wire import messages as m
from coblock.runfile import guard_from, read_run_file

_POLL_SECONDS = 0.2


class Credentials:
    def __init__(
        self,
        name: str,
        address: str,
        key: FilePath | None,
        peers: FilePath | None,
        coordinator_key: str | None,
    ) -> None:
        self.name, self.address, self._coordinator_key = name, address, coordinator_key
        self.key, self.peers = (None if path is None else Path(path) for path in (key, peers))
        self._read_at: list[object] = []
        self._link: tuple[object, ZmqLink] | None = None

    def read(self) -> tuple[ZmqLink, Guard]:
        """The link is the same one for as long as its keys are."""
        self._read_at = self._stamps()
        pair, stored = (None, None) if self.key is None else load_keys(self.key)
        guard = Guard(pair)
        if self.peers is not None:
            plan = read_run_file(self.peers)
            guard, stored = guard_from(plan, self.name, pair), plan.coordinator_key or stored
        theirs = self._coordinator_key or stored or ""
        if pair is None and self._coordinator_key:
            raise InputError("--coordinator-key needs this agent's own --key too.")
        if pair and not is_key(theirs):
            raise InputError(
                "Give --peers, or give --coordinator-key the 64 hex digits of the run file's "
                "coordinator_key."
            )
        if self._link is None or self._link[0] != (pair, theirs):
            self._link = (pair, theirs), ZmqLink(to_dial(self.address), pair, theirs)
        return self._link[1], guard

    def have_changed(self) -> bool:
        return self._stamps() != self._read_at

    async def changed(self, most_seconds: float) -> None:
        """Wait until a file has changed since it was read, and its writer has had time to end."""
        end = asyncio.get_running_loop().time() + most_seconds
        while not self.have_changed() and asyncio.get_running_loop().time() < end:
            await asyncio.sleep(_POLL_SECONDS)
        await asyncio.sleep(_POLL_SECONDS)

    def _stamps(self) -> list[object]:
        return [_stamp(path) for path in (self.key, self.peers) if path]


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


async def knock(link: Link, name: str = "") -> int | str:
    """Wait for a coordinator, without joining. Returns its revision, or why it would refuse."""
    answer: asyncio.Future[int | str] = asyncio.get_running_loop().create_future()
    beat = codec.encode(m.Beat(secrets.randbits(63), name=name))

    def hear(found: int | str) -> None:
        if not answer.done():
            answer.set_result(found)

    def receive(data: bytes) -> None:
        try:
            message = codec.decode_from_coordinator(data)
        except codec.WrongVersion as mismatch:
            return hear(f"it speaks {mismatch}")
        except codec.Malformed:
            return None
        if isinstance(message, m.Rejoin | m.Refuse):  # the last one, on its way out, says `Stop`
            hear(message.revision if isinstance(message, m.Rejoin) else message.reason)
        return None

    link.open(receive, hear)
    try:
        for beats in itertools.count(1):
            link.send(beat)
            if (await asyncio.wait([answer], timeout=BEAT_SECONDS))[0]:
                break
            if beats % REDIAL_BEATS == 0:
                link.redial()
        return answer.result()
    finally:
        link.close()
