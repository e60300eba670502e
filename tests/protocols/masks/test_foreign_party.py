"""A party written from docs/protocol.md, with msgpack and `cryptography` alone, among real ones."""

import asyncio
import math
import os
import re
import struct
from fractions import Fraction
from hashlib import sha256
from pathlib import Path

import msgpack
import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from coblock import Equals, ProxBlock, Rows
from coblock.agents.agent import Agent
from coblock.agents.host import Disclosure
from coblock.agents.participant import Participant
from coblock.agents.worker import Worker
from coblock.coordinator.membership.masking import Masking
from coblock.coordinator.membership.roster import Roster
from coblock.coordinator.run.masked import MaskedRun
from coblock.protocols.entrywise import LocalPart, Summands
from coblock.protocols.entrywise.operations import OPERATIONS
from coblock.protocols.transport.memory import MemoryPort

WIDE, LEAN = [(272, 2**2176 - 1)], [(32, 2**256 - 1), (8, 2**56 - 5)]


def digest(*parts):
    return sha256(b"".join(parts)).digest()


def arrays(code, data):
    return struct.unpack(f"<{len(data) // 8}{'d' if code == 1 else 'q'}", data)


class Foreign:
    """Its one step returns the vector `x` times its gain, and its gain as a sum."""

    def __init__(self, name, rows, gain, link):
        self.name, self.touched, self.gain, self.link = name, rows, gain, link
        self.lasting, self.history = X25519PrivateKey.generate(), b""
        index = msgpack.ExtType(2, struct.pack(f"<{len(rows)}q", *rows))
        block = {"name": name, "touches": [{"coupling": "c", "shape": [len(rows)], "rows": index}]}
        link.open(self.receive, None)
        self.send({"type": "hello", "name": name, "instance": 7, "blocks": [block], "masks": True})

    def send(self, body):
        self.link.send(msgpack.packb([1, body]))

    def receive(self, data):
        message = msgpack.unpackb(data, ext_hook=arrays)[1]
        if question := message.get("question"):
            reply = {"type": "reply", "epoch": message["epoch"], "number": message["number"]}
            self.send(reply | getattr(self, question["type"])(question))

    def prepare(self, question):
        self.history = digest(self.history, b"prepare")
        return {}

    def enrol(self, question):
        self.fresh = X25519PrivateKey.generate()
        keys = (key.public_key().public_bytes_raw() for key in (self.lasting, self.fresh))
        return {"masked": b"".join(keys)}

    def ring(self, members):
        place, reach = members.index(self.number), max(2, math.ceil(math.log2(len(members)) / 2))
        near = {members[(place + step) % len(members)] for step in range(-reach, reach + 1)}
        return near - {self.number}

    def stream(self, other):
        keys = self.roll["keys"][64 * other : 64 * other + 64]
        shared = self.lasting.exchange(X25519PublicKey.from_public_bytes(keys[:32]))
        shared += self.fresh.exchange(X25519PublicKey.from_public_bytes(keys[32:]))
        key = HKDF(SHA256(), 32, self.salt, b"coblock mask" + self.history).derive(shared)
        cipher = Cipher(algorithms.AES(key), modes.CTR(bytes(15) + b"\2")).encryptor()
        return lambda size: int.from_bytes(cipher.update(bytes(size)), "little")

    def muster(self, question):
        self.roll = roll = msgpack.unpackb(question["roll"], ext_hook=arrays)
        self.number, count = roll["parties"].index(self.name), len(roll["parties"])
        self.rows = sorted(self.touched, key=lambda row: (roll["group"][row], row))
        members = iter(roll["members"])
        self.groups = [[next(members) for _ in range(size)] for size in roll["sizes"]]
        self.history = self.salt = digest(struct.pack("<Q", 1), question["roll"])
        self.password, self.everyone = os.urandom(16), list(range(count))
        slots = int.from_bytes(self.password, "little") << (128 * self.number)
        for other in self.ring(self.everyone):
            slots ^= self.stream(other)(16 * count)
        return {"masked": slots.to_bytes(16 * count, "little")}

    def root(self, values, proof):
        count, leaves = len(self.groups), {}
        for row, value in zip(self.rows, values, strict=True):
            node = count + self.roll["group"][row]
            leaves[node] = leaves.get(node, b"\0") + struct.pack("<d", value)
        nodes = {node: digest(data) for node, data in leaves.items()}
        known = {node >> up for node in nodes for up in range(node.bit_length())}
        for place, node in enumerate(sorted({node ^ 1 for node in known - {1}} - known)):
            nodes[node] = proof[32 * place : 32 * place + 32]
        for node in sorted(known - set(nodes), reverse=True):
            nodes[node] = digest(b"\1", nodes[2 * node], nodes[2 * node + 1])
        return nodes[1]

    def step(self, question):
        assert question.get("password", self.password) == self.password
        order, values = msgpack.unpackb(question["order"], ext_hook=arrays), question["rows"]
        root = self.root(values, question.get("proof", b""))
        self.history = digest(self.history, b"step", root, question["order"])
        if order["kind"] == "again":
            rows = [(row, x) for (row, x), wanted in zip(self.last, values, strict=True) if wanted]
            return {"masked": self.hide([1.0], rows, WIDE)}
        self.last = [(row, self.gain * x) for row, x in zip(self.rows, values, strict=True)]
        form = {"sums": {"gain": 1}, "rows": ["x"]}
        return {"form": form, "masked": self.hide([1.0, self.gain], self.last, LEAN)}

    def hide(self, sums, rows, of_rows):
        numbers = [(x, WIDE, self.everyone) for x in sums]
        numbers += [(x, of_rows, self.groups[self.roll["group"][row]]) for row, x in rows]
        streams, hidden = {other: self.stream(other) for other in self.everyone}, b""
        for x, parts, members in numbers:
            for size, modulus in parts:
                whole = int(Fraction(x) * 2**1074)
                for other in self.ring(members):
                    whole += streams[other](size) * (1 if self.number < other else -1)
                hidden += (whole % modulus).to_bytes(size, "little")
        return hidden


class Scaling(LocalPart):
    def run(self, step, common, by_entry):
        yield from ()
        gain = float(self.blocks[0].name)
        return Summands({"gain": np.array([gain])}, {"x": gain * by_entry["x"]})


@pytest.mark.parametrize("smallest", [0.125, 1e-70])
async def test_a_party_written_from_the_page_takes_part(smallest, monkeypatch):
    monkeypatch.setattr("coblock.agents.masked.party.LocalPart", Scaling)
    gains = np.array([smallest, *(np.arange(11) - 3.3)])
    touched = np.random.default_rng(2).random((12, 9)) < [1, 0.3, 0.5, 1, 0.9, 0.4, 0.4, 0.6, 1]
    touched[[2, 7]] = True
    port, names, tasks = MemoryPort(), list(map(str, gains)), []
    roster = Roster(port, dict.fromkeys(names), 60, 60)
    roster.masking = Masking(roster.ask)
    for number, (name, rows) in enumerate(zip(names, map(np.flatnonzero, touched), strict=True)):
        if number == 4:
            Foreign(name, rows.tolist(), gains[number], port.link(name))
        else:
            blocks = {name: ProxBlock(lambda v, rho: v, {"c": Rows(rows)})}
            agent = Agent(Participant(name, blocks, Disclosure()), port.link(name), worker=Worker())
            tasks.append(asyncio.create_task(agent.serve()))
    await roster.gather()
    run = MaskedRun(roster, {"c": Equals(np.zeros(9))}, None, 1e-6)
    for x in np.linspace(1, 2, 9), np.linspace(-1e9, 1e9, 9):
        await run.prepare({})
        totals = await run.totals("scale", {}, {"x": x})
        assert totals.sums["gain"] == math.fsum(gains)
        np.testing.assert_allclose(totals.by_row["x"], gains @ touched * x, rtol=1e-13)
    await roster.dismiss("optimal", "")
    await asyncio.gather(*tasks)
    roster.close()


def test_the_page_lists_every_operation_with_its_kinds():
    page = (Path(__file__).parents[3] / "docs" / "protocol.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \|(.*?)\| (\w+) \|", page.partition("| Instruction")[2], re.M)
    listed = {name: [*given.split()[::2], result] for name, given, result in rows}
    assert listed.keys() - OPERATIONS.keys() == {
        *("units", "recall", "prox", "nearest", "rounding", "jacobians")
    }
    for name, operation in OPERATIONS.items():
        assert listed[name] == list(operation.__annotations__.values()), name
