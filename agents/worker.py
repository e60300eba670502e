"""Where an agent's solves run, so that its event loop stays responsive."""

import asyncio
import atexit
import contextlib
import ctypes
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_EXIT_SECONDS = 20.0  # the longest that the program's end waits for a solver to return
_GLANCE_SECONDS = 0.25
_QUICK_SECONDS = 0.002  # waiting for a quick job costs less than having it wake the loop


class Abandoned(BaseException):
    """Raised inside a job whose answer nobody wants. A block's `except Exception` lets it pass."""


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
        self._idle = True
        self._thread = threading.Thread(target=self._work, name=f"coblock {name}", daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], T], done: Callable[[T], None]) -> None:
        results: queue.SimpleQueue[T] = queue.SimpleQueue()

        def run() -> None:
            self._idle = False  # it may have waited behind a job that has just set this
            result = job()
            self._idle = True
            results.put(result)

        def hand_over_late() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
                self._loop.call_soon_threadsafe(done, results.get())

        self._idle = False
        self._jobs.put(run)
        try:
            result = results.get(timeout=_QUICK_SECONDS)
        except queue.Empty:
            self._jobs.put(hand_over_late)
        else:
            done(result)

    def close(self) -> None:
        self._jobs.put(None)
        if self._idle:
            self._thread.join()
        else:
            atexit.register(self._end_before_exit)

    def _end_before_exit(self) -> None:
        """A solver in C++ that returns while Python shuts down aborts the process.

        So the job is stopped at its next line of Python, and awaited for as long as it computes.
        One that merely sleeps or waits is safe to leave.
        """
        deadline, computing = time.monotonic() + _EXIT_SECONDS, True
        while computing and self._thread.is_alive() and time.monotonic() < deadline:
            before = time.process_time()
            _raise_in(self._thread, Abandoned)
            self._thread.join(_GLANCE_SECONDS)
            computing = time.process_time() - before > _GLANCE_SECONDS / 100

    def _work(self) -> None:
        with contextlib.suppress(Abandoned):
            while job := self._jobs.get():
                job()


class SharedWorker(ThreadWorker):
    """For agents on one event loop. Jobs that come together cross to the thread as one, since
    passing Python's lock to and fro for each costs as much as a small solve."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._batch: list[tuple[Callable[[], Any], Callable[[Any], None]]] = []

    def submit(self, job: Callable[[], T], done: Callable[[T], None]) -> None:
        if not self._batch:
            self._loop.call_soon(self._flush)
        self._batch.append((job, done))

    def _flush(self) -> None:
        batch, self._batch = self._batch, []

        def hand_over(results: list[Any]) -> None:
            for (_, done), result in zip(batch, results, strict=True):
                done(result)

        super().submit(lambda: [job() for job, _ in batch], hand_over)


def _raise_in(thread: threading.Thread, error: type[BaseException]) -> None:
    ident = ctypes.c_ulong(thread.ident or 0)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(error))
