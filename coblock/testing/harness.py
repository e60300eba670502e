"""The in-process harness."""

import asyncio
import threading
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Self, Unpack

from coblock.agents.host import Disclosure
from coblock.agents.loading import Source
from coblock.coordinator.options import FilePath
from coblock.coordinator.problem.couplings import Coupling
from coblock.launchers.in_process import InProcess
from coblock.options import SolveOptions
from coblock.report.result import Result
from coblock.session import Session
from coblock.testing.faults import Faults, Simulation
from coblock.testing.transcript import Message, RecordingPort
from coblock.testing.virtual_clock import run_virtually


class Harness:
    """An agent for each of `blocks`, which tells the coordinator no more than a remote one would.

    With `reveal_cost` they tell their costs too, and with `privacy` "masked" only totals.
    Use it with `async with`. A solve that outlasts `timeout` seconds raises `TimeoutError`, and a
    task or thread that outlives the harness raises `AssertionError`. With `faults`, each solve has
    new agents and runs on a virtual clock, and `injected` counts what was done to it.

    So it does with a `quorum`, as in a run file, and with `record`: a folder that gets every side's
    record of a masked solve, and a run.toml to audit them with.
    """

    def __init__(
        self,
        blocks: Mapping[str, Source],
        *,
        reveal_cost: bool = False,
        timeout: float = 60.0,
        faults: Faults | None = None,
        privacy: str | None = None,
        quorum: int | None = None,
        record: FilePath | None = None,
    ) -> None:
        self.transcript: list[Message] = []
        self.injected: Counter[str] = Counter()
        self._blocks, self._timeout, self._faults = blocks, timeout, faults
        self._quorum, self._record = quorum, None if record is None else Path(record)
        if faults is None and (quorum or record):
            self._faults = Faults(0, *[0.0] * 7)
        self._defaults: SolveOptions = {"privacy": privacy}
        self._told = Disclosure(cost=reveal_cost)
        self._session = Session(
            blocks, launcher=InProcess(RecordingPort(self.transcript), self._told)
        )

    async def solve(
        self, couplings: Mapping[str, Coupling], **options: Unpack[SolveOptions]
    ) -> Result:
        """Solve under `couplings`, with the `options` of `Session.solve`."""
        options = self._defaults | options
        async with asyncio.timeout(self._timeout):
            if self._faults is None:
                return await self._session.solve_async(couplings, **options)
            simulation = Simulation(
                self._faults, self._told, self.transcript, self.injected, self._quorum, self._record
            )
            return await run_virtually(simulation.solve(self._blocks, couplings, options))

    async def __aenter__(self) -> Self:
        self._before = _running()
        return self

    async def __aexit__(self, kind: object, *error: object) -> None:
        await self._session.close_async()
        if kind is None and (leaked := _running() - self._before):
            raise AssertionError(f"Still running after the harness closed: {leaked}")


def _running() -> set[object]:
    return {*asyncio.all_tasks(), *threading.enumerate()}
