"""Addresses as users write them."""

import ipaddress
import re
import socket

from coblock.protocols.errors import InputError, NetworkError

_ADDRESS = re.compile(r"(?:tcp://)?(\[[0-9a-fA-F:.]+\]|[\w.*-]+):(\d{1,5}|\*)", re.ASCII)


def to_dial(address: str) -> str:
    host, port = _split(address)
    if "*" in host + port or not int(port):
        raise InputError(f"{address!r} is for listening: give the coordinator's host and port.")
    return f"tcp://{host}:{port}"


def to_listen(address: str) -> tuple[str, bool]:
    """The address with its host as a number, which ZeroMQ needs, and whether that is loopback."""
    host, port = _split(address)
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        found = socket.getaddrinfo("0.0.0.0" if host == "*" else host.strip("[]"), None, family)
    except (OSError, UnicodeError):
        raise NetworkError(f"Cannot listen on {address}: there is no host {host!r}.") from None
    number = ipaddress.ip_address(found[0][4][0])
    shown = f"[{number}]" if number.version == 6 else number
    return f"tcp://{shown}:{port}", number.is_loopback


def _split(address: str) -> tuple[str, str]:
    match = _ADDRESS.fullmatch(address.strip())
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(f"{address!r} is not an address like tcp://127.0.0.1:5555.")
    return match[1], match[2]
