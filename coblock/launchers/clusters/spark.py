"""Agents as long-lived Spark tasks. Spark only places them and tells when one is lost.

Each is a job of one task, so that it can fail and be started again alone. They talk ZeroMQ.
"""

import asyncio
import contextlib
import pickle
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from coblock._runtime.cpus import usable_cpus
from coblock.agents.loading import Source
from coblock.launchers import Placement
from coblock.launchers.clusters.spark_cluster import ROOMY_MASTER, cause, connect
from coblock.launchers.job import Job
from coblock.launchers.supervisor import POLL_SECONDS, Supervisor
from coblock.protocols.errors import InputError
from coblock.protocols.transport.addresses import bracketed, resolve

_SLOT_SECONDS = 30  # for executors to register, or for the last run's tasks to end
_END_SECONDS = 10


class SparkTasks(Supervisor):
    def __init__(self, master: str) -> None:
        self._master = master
        self._group = f"coblock-{secrets.token_hex(4)}"
        self._waiters: dict[str, threading.Thread] = {}
        self._endings: dict[str, str] = {}

    def place(self, blocks: Mapping[str, Source], agents: int | None) -> Placement:
        """By default, an agent for each free slot."""
        self._spark = spark = connect(self._master)
        if not _is_local(spark.master):
            host = spark.getConf().get("spark.driver.host")
            # Where Spark's own driver listens, which behind a NAT is not where it is dialled.
            bound = spark.getConf().get("spark.driver.bindAddress", host).strip("[]")
            self.dial_host = bracketed(host.strip("[]"))
            self.listen_host = bracketed((resolve(bound) or ["*"])[0])
        if spark.master == ROOMY_MASTER:
            agents = agents or usable_cpus()
        free = self._await_slots(min(agents or 1, len(blocks)))
        return super().place(blocks, agents or free)

    def _await_slots(self, needed: int) -> int:
        """A run needs all its agents at once: a task that waits for a slot would wait for ever."""
        spark, deadline = self._spark, time.monotonic() + _SLOT_SECONDS
        setting = spark.getConf().get
        if setting("spark.dynamicAllocation.enabled", "false").lower() == "true":
            # Executors come only when tasks are waiting, so there is nothing to count yet.
            return max(needed, _slots(spark))
        while (free := (slots := _slots(spark)) - _running_tasks(spark)) < needed:
            if time.monotonic() > deadline or (_is_local(spark.master) and slots < needed):
                fewer = f", or ask for fewer agents (--agents {free})" * (free > 0)
                raise InputError(
                    f"Spark at {spark.master} has too few slots: {max(free, 0)} free of {slots}, "
                    f"for {needed} agents that must all run at once. Give it more cores{fewer}."
                )
            time.sleep(5 * POLL_SECONDS)
        return free

    def _spawn(self, job: Job) -> None:
        self._endings.pop(job.name, None)
        waiter = threading.Thread(target=self._run, args=(job,), name="coblock spark", daemon=True)
        self._waiters[job.name] = waiter
        waiter.start()

    def _run(self, job: Job) -> None:
        try:
            self._spark.setJobGroup(self._group, f"coblock agent {job.name}", True)
            (ending,) = self._spark.parallelize([0], 1).mapPartitions(_task(job)).collect()
        except Exception as error:
            ending = f"was lost by Spark ({cause(error)})"
        self._endings[job.name] = ending

    def _ending(self, job: Job) -> str | None:
        return self._endings.get(job.name)

    async def _end_all(self) -> None:
        deadline = time.monotonic() + _END_SECONDS
        # Again and again, since a job that is being submitted just now escapes one cancellation.
        while any(waiter.is_alive() for waiter in self._waiters.values()):
            if time.monotonic() > deadline:
                break
            with contextlib.suppress(Exception):  # Spark may be gone, and its tasks with it
                self._spark.cancelJobGroup(self._group)
            await asyncio.sleep(POLL_SECONDS)
        self._waiters.clear()


def _task(job: Job) -> Callable[[Iterable[int]], list[str]]:
    """A closure of plain values, so that a worker can load it before it can import coblock."""
    packed, import_path = pickle.dumps(job), job.import_path

    def serve(_: Iterable[int]) -> list[str]:
        import logging
        import sys

        sys.path[:0] = [entry for entry in import_path if entry not in sys.path]
        logging.getLogger("coblock").addHandler(logging.NullHandler())  # the driver keeps the log
        try:
            pickle.loads(packed).serve()
        except Exception as error:
            return [f"failed ({error})"]
        return ["ended"]

    return serve


def _is_local(master: str) -> bool:
    return master.partition("[")[0] == "local"


def _slots(spark: Any) -> int:
    """The count that Spark checks its own barrier stages against. Python has no name for it."""
    context = spark._jsc.sc()
    profile = context.resourceProfileManager().defaultResourceProfile()
    return int(context.maxNumConcurrentTasks(profile))


def _running_tasks(spark: Any) -> int:
    executors = spark._jsc.sc().statusTracker().getExecutorInfos()
    return sum(executor.numRunningTasks() for executor in executors)
