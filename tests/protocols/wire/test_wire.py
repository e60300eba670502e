"""Peers written from docs/protocol.md, with only pyzmq and msgpack, against the real ones."""

import struct

import msgpack
import pytest
import zmq

from commands import COST, PRICES, until


@pytest.fixture
def sockets():
    context = zmq.Context()
    context.rcvtimeo, context.linger = 30_000, 0
    yield context
    context.destroy()


def floats(values):
    return msgpack.ExtType(1, struct.pack(f"<{len(values)}d", *values))


def receive(socket):
    def array(code, data):
        return struct.unpack(f"<{len(data) // 8}d", data)

    return msgpack.unpackb(socket.recv(), ext_hook=array)[1]


def foreign_agent(socket, meddle):
    """Block b, whose cost is (x − 2)²."""
    touches = [{"coupling": "power", "shape": [2]}]
    hello = {
        "type": "hello",
        "name": "b",
        "instance": 7,
        "blocks": [{"name": "b", "touches": touches}],
    }
    socket.send(msgpack.packb([1, hello]))
    rho = None
    while (message := receive(socket))["type"] != "stop":
        if message["type"] != "request":
            continue
        question, reply = message["question"], {"type": "reply"}
        reply |= {"epoch": message["epoch"], "number": message["number"]}
        if question["type"] == "prox":
            rho = question.get("rho") or rho
            x = [(r * v + 4) / (r + 2) for r, v in zip(rho, question["target"], strict=True)]
            reply["values"] = floats(x)
        elif question["type"] == "settle" and question["solved"]:
            reply["costs"] = floats([sum((value - 2) ** 2 for value in x)])
        for data in meddle(reply):
            socket.send_multipart(data if isinstance(data, list) else [msgpack.packb([1, data])])
    socket.send(msgpack.packb([1, {"type": "bye"}]))


def noisy(reply):
    stale = reply | {"number": reply["number"] - 1, "values": floats([9e9, 9e9])}
    return [[b"\xff\xfe"], [b"two", b"frames"], [b""], stale, reply | {"epoch": 1}, reply, reply]


def dial(site, sockets):
    socket = sockets.socket(zmq.DEALER)
    socket.connect(site.address)
    return socket


def test_a_foreign_agent_works_and_its_garbage_late_and_repeated_answers_are_harmless(
    site, sockets
):
    coordinator, _ = site.coordinator(), site.agent("a", "--reveal-cost")
    foreign_agent(dial(site, sockets), noisy)
    result = coordinator.json()
    assert result["objective"] == pytest.approx(COST, rel=1e-5)
    assert result["prices"]["power"] == pytest.approx(PRICES, rel=1e-5)
    assert "Dropped a malformed message from agent 'b'" in coordinator.errors()


@pytest.mark.parametrize(("values", "cause"), [([1.0], "wrong shape"), ([1, float("nan")], "NaN")])
def test_the_coordinator_checks_answers_itself(site, sockets, values, cause):
    coordinator, _ = site.coordinator(), site.agent("a")
    foreign_agent(dial(site, sockets), lambda reply: [reply | {"values": floats(values)}])
    message = coordinator.json(5)["message"]
    assert "'b'" in message and cause in message


def test_a_malformed_reply_fails_the_run_by_name(site, sockets):
    coordinator, _ = site.coordinator("--patience", 2), site.agent("a")
    foreign_agent(dial(site, sockets), lambda reply: [reply | {"values": "many"}])
    assert "Agent 'b' sent a malformed reply" in coordinator.json(5)["message"]


def test_the_coordinator_refuses_another_version_and_an_unknown_name(site, sockets):
    coordinator, socket = site.coordinator(), dial(site, sockets)
    for version, reason in ((2, "protocol version 2"), (1, "no agent of that name")):
        socket.send(
            msgpack.packb([version, {"type": "hello", "name": "z", "instance": 1, "blocks": []}])
        )
        assert reason in receive(socket)["reason"]
        until(lambda reason=reason: reason in coordinator.errors())


def test_an_agent_refuses_another_version(site, sockets):
    router = sockets.socket(zmq.ROUTER)
    router.bind(site.address)
    agent = site.agent("a")
    peer, _ = router.recv_multipart()
    router.send_multipart([peer, msgpack.packb([2, {"type": "welcome"}])])
    assert "protocol version 2" in agent.ends(5).errors()
