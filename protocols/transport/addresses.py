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


def host_and_port(address: str) -> tuple[str, int]:
    """Of an address from `to_dial`. An IPv6 number comes without its brackets."""
    host, port = _split(address)
    return host.strip("[]"), int(port)


def bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def is_number(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def resolve(host: str) -> list[str]:
    """The host's numbers, IPv4 first, or none. It may take as long as the name server does."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    numbers = dict.fromkeys(str(entry[4][0]) for entry in found)
    return sorted(numbers, key=lambda number: ":" in number)


def to_listen(address: str) -> tuple[str, bool]:
    """The address with its host as a number, which ZeroMQ needs, and whether that is loopback."""
    host, port = _split(address)
    if not (numbers := resolve("0.0.0.0" if host == "*" else host.strip("[]"))):
        raise NetworkError(f"Cannot listen on {address}: there is no host {host!r}.")
    return f"tcp://{bracketed(numbers[0])}:{port}", ipaddress.ip_address(numbers[0]).is_loopback


def _split(address: str) -> tuple[str, str]:
    match = _ADDRESS.fullmatch(address.strip())
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(f"{address!r} is not an address like tcp://127.0.0.1:5555.")
    return match[1], match[2]
