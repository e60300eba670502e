"""Joining the user's Ray cluster, or starting a local Ray that keeps to this machine."""

import concurrent.futures
import logging
import os
import socket
import threading
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

from coblock.launchers.supervisor import LOOPBACK
from coblock.protocols.errors import InputError, NetworkError, missing_extra

_DIAL_SECONDS = 5
_START_SECONDS = 120
_OBJECT_STORE_BYTES = 256 * 2**20  # only jobs pass through it; Ray's default is 30% of memory
_LOCAL_ENVIRONMENT = {
    # Despite its name, this holds on any system. Without it Ray replaces 127.0.0.1 by the address
    # that it finds with a socket aimed at a public DNS server, and listens on every interface.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
}


def connect(address: str) -> Any:
    """The `ray` module, connected until the program ends. A connection already made is kept."""
    try:
        import ray
    except ImportError:
        raise missing_extra("The Ray launcher", "ray") from None
    if ray.is_initialized():
        return ray
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    if address == "local":
        _initialise(start_local, "start a local Ray")
    else:
        _check_address(address)
        join = partial(ray.init, address, logging_level=logging.ERROR)
        _initialise(join, f"join the Ray cluster at {address}")
    return ray


def start_local() -> None:
    import ray
    from ray._private import accelerators, node, ray_constants

    # Counts that are given are not detected, and detecting TPUs asks a cloud metadata server.
    none_of = dict.fromkeys(accelerators.get_all_accelerator_resource_names() - {"GPU"}, 0)
    ray_constants.ENABLE_RAY_CLUSTER = False  # read from the environment on import
    # Ray's API server asks three clouds' metadata servers where it runs, even with the dashboard
    # and usage statistics off. No option leaves it out, and actors do not need it.
    with (
        mock.patch.dict(os.environ, _LOCAL_ENVIRONMENT),
        mock.patch.object(node.Node, "start_api_server"),
    ):
        ray.init(
            "local",
            _node_ip_address=LOOPBACK,
            include_dashboard=False,
            num_gpus=0,
            resources=none_of,
            object_store_memory=_OBJECT_STORE_BYTES,
            logging_level=logging.ERROR,
        )


def _check_address(address: str) -> None:
    """Ray itself tries a dead address for many minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "//" in host or not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(
            f"{address!r} is not the HOST:PORT of a Ray cluster, as `ray start` prints it. "
            "Run on one of the cluster's nodes, with the launcher ray:HOST:PORT or ray:auto."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), _DIAL_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise NetworkError(f"No Ray cluster answers at {address}: {error}.") from None


def _initialise(initialise: Callable[[], object], purpose: str) -> None:
    """On a thread of its own, so that it can be given up on and leaves our signal handlers be."""
    done: concurrent.futures.Future[object] = concurrent.futures.Future()

    def run() -> None:
        try:
            done.set_result(initialise())
        except Exception as error:
            return done.set_exception(error)
        threading.Event().wait()  # Linux ends Ray's processes with the thread that started them

    threading.Thread(target=run, name="coblock ray", daemon=True).start()
    try:
        done.result(_START_SECONDS)
    except Exception as error:
        reason = str(error).rstrip(".") or f"no answer in {_START_SECONDS} s"
        raise NetworkError(f"Cannot {purpose}: {reason}.") from None
