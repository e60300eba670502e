"""Messages survive the wire, and nothing else gets through."""

import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coblock.protocols.wire import codec
from coblock.protocols.wire import messages as m

GRID = np.arange(12.0).reshape(3, 4)
FLOATS = msgpack.ExtType(1, bytes(16))


@pytest.mark.parametrize(
    "array",
    [
        GRID,
        np.asfortranarray(GRID),
        GRID[::2, 1],
        GRID.astype(">f4"),
        GRID > 3,
        np.arange(3),
        GRID[:0],
    ],
)
def test_arrays_arrive_equal_writable_and_apart(array):
    sent = array.copy(order="K")
    data = codec.encode(m.Reply(1, 1, payloads=[{"array": sent, "scalar": np.float32(2)}]))
    sent[...] = 0
    (payload,) = codec.decode_from_agent(data).payloads
    np.testing.assert_array_equal(payload["array"], array)
    assert payload["array"].flags.writeable and payload["array"].flags.aligned
    assert payload["scalar"] == 2


@pytest.mark.parametrize(
    "change",
    [
        {"type": "request"},
        {"number": -1},
        {"values": [1.0, 2.0]},
        {"values": msgpack.ExtType(1, bytes(7))},
        {"values": msgpack.ExtType(2, bytes(8))},
        {"values": msgpack.ExtType(9, b"")},
        {"values": msgpack.ExtType(4, msgpack.packb([[1, 2], FLOATS]))},
        {"payloads": [{"a": msgpack.ExtType(4, msgpack.packb([[2**40, 2**40], FLOATS]))}]},
    ],
)
def test_a_message_of_the_wrong_form_is_malformed(change):
    sound = {"type": "reply", "epoch": 1, "number": 1, "values": FLOATS}
    assert codec.decode_from_agent(msgpack.packb([1, sound])).values.size == 2
    with pytest.raises(codec.Malformed):
        codec.decode_from_agent(msgpack.packb([1, sound | change]))


def test_deep_nesting_is_malformed():
    start = msgpack.packb(
        [1, {"type": "reply", "epoch": 1, "number": 1, "payloads": [{"a": None}]}]
    )
    with pytest.raises(codec.Malformed):
        codec.decode_from_agent(start[:-1] + b"\x91" * 100_000 + b"\xc0")


def test_an_oversized_message_is_neither_sent_nor_read(monkeypatch):
    data = codec.encode(reply := m.Reply(1, 1, values=np.zeros(100)))
    monkeypatch.setattr(codec, "MAX_MESSAGE_BYTES", 500)
    with pytest.raises(codec.TooLarge):
        codec.encode(reply)
    with pytest.raises(codec.Malformed):
        codec.decode_from_agent(data)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.integers(0, 90), st.binary(max_size=4))
def test_damaged_bytes_give_a_message_or_malformed(place, noise):
    data = codec.encode(m.Hello("a", 5, (m.BlockInfo("a", (m.Touch("c", (2,), np.arange(2)),)),)))
    with contextlib.suppress(codec.Malformed):
        message = codec.decode_from_agent(data[:place] + noise + data[place + len(noise) :])
        assert isinstance(message, m.FromAgent)


@pytest.mark.parametrize(
    "number", [2**64, -(2**63) - 1, np.array([1, 2**63], np.uint64), np.array([[2**63]], ">u8")]
)
def test_a_whole_number_that_does_not_fit_is_refused_and_never_changed(number):
    with pytest.raises(codec.TooLarge, match="too large to be sent in 64 bits"):
        codec.pack({"count": number})


def test_the_largest_whole_numbers_that_fit_arrive_as_they_are():
    sent = [np.uint64(2**64 - 1), np.array([2**63 - 1], np.uint64), np.empty(0, np.uint64)]
    one, array, empty = codec.unpack(codec.pack(sent), list)
    assert (one, array.tolist(), empty.size) == (2**64 - 1, [2**63 - 1], 0)
