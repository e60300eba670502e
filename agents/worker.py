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

from coblock.agents.faults import Abandoned

T = TypeVar("T")

_QUICK_SECONDS = 0.002  # waiting for a quick job costs less than having it wake the loop
_GRACE_SECONDS = 2.0  # for an abandoned job to end by itself
_EXIT_SECONDS = 20.0  # the longest that the program's end waits for a solver to return
_GLANCE_SECONDS = 0.25


class Worker:
    """Runs each job at once, on the caller's thread. Only a virtual clock can afford that."""

    def submit(self, job: Callable[[], T], done: Callable[[T], None]) -> None:
        """Pass the result of `job`, which must not raise, to `done` on the event loop."""
        done(job())

    def abandon(self) -> threading.Thread | None:
        """Give up the job in hand, and be free for the next. Returns the thread that it is on."""
        return None

    def close(self) -> None:
        """Nothing to release."""


class _Thread(threading.Thread):
    """A daemon, so that a solve that never ends can be left."""

    def __init__(self, name: str) -> None:
        super().__init__(name=f"coblock {name}", daemon=True)
        self.jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self.idle, self.abandoned = True, False
        self._timer: threading.Timer | None = None
        self.start()

    def run(self) -> None:
        with contextlib.suppress(Abandoned):
            while (job := self.jobs.get()) and not self.abandoned:
                job()
        if self._timer:
            self._timer.cancel()

    def retire(self) -> None:
        self.abandoned = True
        self.jobs.put(None)
        if self.idle:
            return self.join()
        self._timer = threading.Timer(_GRACE_SECONDS, self.interrupt)
        self._timer.daemon = True
        self._timer.start()
        _retired.difference_update([thread for thread in list(_retired) if not thread.is_alive()])
        _retired.add(self)

    def interrupt(self) -> None:
        """It stops at its next line of Python."""
        if self._timer:
            self._timer.cancel()
        if self.is_alive():
            raise_in, error = (
                ctypes.pythonapi.PyThreadState_SetAsyncExc,
                ctypes.py_object(Abandoned),
            )
            theirs, ours = ctypes.c_ulong(self.ident or 0), ctypes.c_ulong(threading.get_ident())
            # Python 3.11 keeps one flag for all threads until some thread takes such an exception.
            # If that one sleeps, the flag would slow all the others, and hang them in a debugger.
            try:
                raise_in(theirs, error)
                raise_in(ours, error)
                while True:
                    time.sleep(0)
            except Abandoned:
                pass


_retired: set[_Thread] = set()


def is_abandoned() -> bool:
    """Whether nobody waits for the job that asks."""
    return isinstance(thread := threading.current_thread(), _Thread) and thread.abandoned


@atexit.register
def _end_retired() -> None:
    """A solver in C++ that returns while Python shuts down aborts the process.

    So abandoned jobs are stopped, and awaited for as long as they compute. One that merely sleeps
    or waits is safe to leave.
    """
    deadline, computing = time.monotonic() + _EXIT_SECONDS, True
    while computing and time.monotonic() < deadline:
        if not (alive := [thread for thread in list(_retired) if thread.is_alive()]):
            return
        before = time.process_time()
        for thread in alive:
            thread.interrupt()
        alive[0].join(_GLANCE_SECONDS)
        computing = not alive[0].is_alive() or time.process_time() - before > _GLANCE_SECONDS / 100


class ThreadWorker(Worker):
    """Runs jobs in order on one thread."""

    def __init__(self, name: str) -> None:
        self._name, self._thread = name, _Thread(name)
        self._loop = asyncio.get_running_loop()

    def submit(self, job: Callable[[], T], done: Callable[[T], None]) -> None:
        results: queue.SimpleQueue[T] = queue.SimpleQueue()
        thread = self._thread

        def run() -> None:
            thread.idle = False  # it may have waited behind a job that has just set this
            result = job()
            thread.idle = True
            results.put(result)

        def finish() -> None:
            if not thread.abandoned:
                done(results.get())

        def hand_over_late() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
                self._loop.call_soon_threadsafe(finish)

        thread.idle = False
        thread.jobs.put(run)
        try:
            result = results.get(timeout=_QUICK_SECONDS)
        except queue.Empty:
            thread.jobs.put(hand_over_late)
        else:
            done(result)

    def abandon(self) -> threading.Thread:
        left, self._thread = self._thread, _Thread(self._name)
        left.retire()
        return left

    def close(self) -> None:
        self._thread.retire()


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
