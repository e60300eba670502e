"""Two things about a TCP connection that ZeroMQ does not tell."""

import contextlib
import math
import socket
import struct
import sys

_LAST_DATA_RECV = struct.Struct("52xI")  # of Linux's `struct tcp_info`, in milliseconds
_PROBE_SECONDS = 5.0


def seconds_since_bytes(descriptor: int) -> float:
    """How long ago the last byte arrived. Infinite where the system does not say."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, struct.error):
            borrowed = socket.socket(fileno=descriptor)
            try:
                info = borrowed.getsockopt(socket.SOL_TCP, socket.TCP_INFO, _LAST_DATA_RECV.size)
            finally:
                borrowed.detach()
            return float(_LAST_DATA_RECV.unpack(info)[0]) / 1000
    return math.inf


def greets_as_zeromq(host: str, port: int) -> bool:
    """ZeroMQ speaks first, with the byte FF. A forwarder with nothing behind it says nothing."""
    try:
        with socket.create_connection((host, port), _PROBE_SECONDS) as connection:
            return connection.recv(16).startswith(b"\xff")
    except OSError:
        return False
