"""An event loop on a thread of its own, for the blocking API.

It works whether or not the caller is inside another loop, as in Jupyter, and keeps answering the
agents' beats between two solves.
"""

import asyncio
import concurrent.futures
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class BackgroundLoop:
    def __init__(self) -> None:
        self._loop = asyncio.SelectorEventLoop()  # Windows' default loop cannot watch sockets
        self._thread = threading.Thread(target=self._loop.run_forever, name="coblock", daemon=True)
        self._thread.start()

    def run(self, work: Coroutine[Any, Any, T], interrupt: Callable[[], None]) -> T:
        """A first Ctrl-C calls `interrupt` on the loop; a second cancels the work and is raised."""

        waiting = threading.Event()

        async def guarded() -> tuple[T] | BaseException:
            waiting.wait(1.0)  # so that a Ctrl-C during the work always meets the handler below
            try:
                return (await work,)
            except (
                KeyboardInterrupt,
                SystemExit,
            ) as error:  # from a callback; it would end the loop
                return error

        future = asyncio.run_coroutine_threadsafe(guarded(), self._loop)
        try:
            try:
                waiting.set()
                outcome = _wait(future)
            except KeyboardInterrupt:
                self._loop.call_soon_threadsafe(interrupt)
                outcome = _wait(future)
        finally:
            future.cancel()
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome[0]

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def _wait(future: concurrent.futures.Future[T]) -> T:
    # In slices: an endless wait misses a signal that another thread took.
    while not future.done():
        concurrent.futures.wait([future], timeout=0.2)
    return future.result()
