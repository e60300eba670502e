"""An event loop whose time jumps to the next timer instead of waiting for it."""

import asyncio
import contextlib
import selectors
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class _Skipping(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        self.now += timeout or 0.0
        return super().select(None) if timeout is None else []


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._clock = _Skipping()
        super().__init__(self._clock)

    def time(self) -> float:
        return self._clock.now


async def run_virtually(work: Coroutine[Any, Any, T]) -> T:
    """On a thread of its own, since the caller's loop keeps real time."""
    loop, outcome = _VirtualLoop(), Future[T]()
    task = loop.create_task(work)
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(loop.run_until_complete(task))
        except BaseException as error:
            outcome.set_exception(error)
        finally:
            loop.close()

    thread = threading.Thread(target=run, name="coblock virtual clock", daemon=True)
    thread.start()
    try:
        return await asyncio.wrap_future(outcome)
    finally:
        with contextlib.suppress(RuntimeError):  # it has ended already
            loop.call_soon_threadsafe(task.cancel)
        thread.join(1.0)
