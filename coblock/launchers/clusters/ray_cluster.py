"""Joining the user's Ray cluster, or starting a local Ray that keeps to this machine."""

import contextlib
import logging
import os
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

from coblock._runtime.cpus import usable_cpus
from coblock.launchers.clusters.engines import check_answers, initialise, is_host_and_port
from coblock.launchers.supervisor import LOOPBACK
from coblock.protocols.errors import InputError, missing_extra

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
        initialise(start_local, "start a local Ray")
    else:
        _check_address(address)
        join = partial(ray.init, address, logging_level=logging.ERROR)
        initialise(join, f"join the Ray cluster at {address}")
    return ray


def start_local() -> None:
    import ray

    with kept_to_loopback() as node_options:
        ray.init(
            "local",
            _node_ip_address=LOOPBACK,
            include_dashboard=False,
            num_cpus=usable_cpus(),
            logging_level=logging.ERROR,
            **node_options,
        )


@contextlib.contextmanager
def kept_to_loopback() -> Iterator[dict[str, Any]]:
    """A node that is started inside this, with the options given, contacts no other machine."""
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
        yield {"num_gpus": 0, "resources": none_of, "object_store_memory": _OBJECT_STORE_BYTES}


def _check_address(address: str) -> None:
    if address == "auto":
        return
    if not is_host_and_port(address):
        raise InputError(
            f"{address!r} is not the HOST:PORT of a Ray cluster, as `ray start` prints it. "
            "Run on one of the cluster's nodes, with the launcher ray:HOST:PORT or ray:auto."
        )
    check_answers("Ray", [address])
