"""What reaching Ray and reaching Spark share: failing early, and starting within a time."""

import concurrent.futures
import socket
import threading
from collections.abc import Callable
from typing import TypeVar

from coblock.protocols.errors import NetworkError

T = TypeVar("T")

_DIAL_SECONDS = 5
_START_SECONDS = 120


def check_answers(engine: str, addresses: list[str]) -> None:
    """One of the HOST:PORTs must. The engine itself would try a dead one for minutes."""
    for address in addresses:
        host, _, port = address.rpartition(":")
        try:
            return socket.create_connection((host.strip("[]"), int(port)), _DIAL_SECONDS).close()
        except (OSError, UnicodeError) as error:
            reason = str(error)
    raise NetworkError(f"No {engine} cluster answers at {', '.join(addresses)}: {reason}.")


def is_host_and_port(address: str) -> bool:
    host, _, port = address.rpartition(":")
    return bool(host) and "//" not in host and port.isdecimal() and int(port) <= 65535


def initialise(
    start: Callable[[], T], purpose: str, explain: Callable[[Exception], str] = str
) -> T:
    """On a thread of its own, so that it can be given up on and leaves our signal handlers be."""
    done: concurrent.futures.Future[T] = concurrent.futures.Future()

    def run() -> None:
        try:
            done.set_result(start())
        except Exception as error:
            return done.set_exception(error)
        threading.Event().wait()  # Linux ends Ray's processes with the thread that started them

    threading.Thread(target=run, name="coblock engine", daemon=True).start()
    try:
        return done.result(_START_SECONDS)
    except Exception as error:
        reason = explain(error).rstrip(".") or f"no answer in {_START_SECONDS} s"
        raise NetworkError(f"Cannot {purpose}: {reason}.") from None
