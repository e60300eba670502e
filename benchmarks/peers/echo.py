"""The least that a round can cost: pyzmq and msgpack, with agents that only send the array back."""

import multiprocessing
import time

import msgpack
import numpy as np
import zmq

from benchmarks import problems
from benchmarks.problems import Report


def rounds(encrypted: bool) -> Report:
    sent = problems.trivial_centres()
    public, secret = zmq.curve_keypair()
    router = zmq.Context().socket(zmq.ROUTER)
    if encrypted:
        router.curve_secretkey, router.curve_server = secret, True
    port = router.bind_to_random_port("tcp://127.0.0.1")
    spawn = multiprocessing.get_context("spawn")
    for _ in sent:
        spawn.Process(target=_echo, args=(port, public if encrypted else b""), daemon=True).start()
    peers = {router.recv_multipart()[0]: i for i in range(len(sent))}
    received = np.zeros_like(sent)
    began = time.perf_counter()
    for number in range(problems.TRIVIAL_ROUNDS):
        for peer, i in peers.items():
            router.send_multipart([peer, msgpack.packb([number, sent[i].tobytes()])])
        for _ in peers:
            peer, data = router.recv_multipart()
            received[peers[peer]] = np.frombuffer(msgpack.unpackb(data)[1])
    each = (time.perf_counter() - began) / problems.TRIVIAL_ROUNDS
    # The problem's answer, from what came back.
    return {"each": each, "answer": (received - received.mean(axis=0)).tolist()}


def _echo(port: int, server_key: bytes) -> None:
    dealer = zmq.Context().socket(zmq.DEALER)
    if server_key:
        dealer.curve_publickey, dealer.curve_secretkey = zmq.curve_keypair()
        dealer.curve_serverkey = server_key
    dealer.connect(f"tcp://127.0.0.1:{port}")
    dealer.send(b"")
    while True:
        number, data = msgpack.unpackb(dealer.recv())
        dealer.send(msgpack.packb([number, np.frombuffer(data).tobytes()]))
