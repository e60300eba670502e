"""Where an agent's solves run, so that its event loop stays responsive."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class Worker:
    """Runs each job at once, on the caller's thread. Only a virtual clock can afford that."""

    def submit(self, job: Callable[[], T], done: Callable[[T], None]) -> None:
        """Pass the result of `job`, which must not raise, to `done` on the event loop."""
        done(job())

    def close(self) -> None:
        """Nothing to release."""


class ThreadWorker(Worker):
    """Runs jobs in order on one thread: a daemon, so that a solve that never ends can be left."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._loop = asyncio.get_running_loop()
        self._idle = threading.Event()
        self._idle.set()
        self._thread = threading.Thread(target=self._work, name=f"coblock {name}", daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], T], done: Callable[[T], None]) -> None:
        def run() -> None:
            result = job()
            self._idle.set()
            with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
                self._loop.call_soon_threadsafe(done, result)

        self._idle.clear()
        self._jobs.put(run)

    def close(self) -> None:
        self._jobs.put(None)
        if self._idle.is_set():
            self._thread.join()

    def _work(self) -> None:
        while job := self._jobs.get():
            job()
