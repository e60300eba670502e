"""Seeded faults: a network that misbehaves, and parties that are killed and started again."""

import asyncio
import contextlib
import os
import random
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from coblock.agents.agent import Agent
from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure
from coblock.agents.journal import Journal
from coblock.agents.loading import Source
from coblock.agents.masked.guard import Guard
from coblock.agents.participant import Participant
from coblock.agents.worker import Worker
from coblock.coordinator import methods
from coblock.coordinator.membership.roster import Roster
from coblock.coordinator.privacy import choose_privacy
from coblock.coordinator.problem.couplings import Coupling
from coblock.launchers import Launcher, Placement, guards
from coblock.options import SolveOptions
from coblock.protocols.errors import NetworkError
from coblock.protocols.keys import KeyPair
from coblock.protocols.records.chain import SUFFIX
from coblock.protocols.wire import messages as m
from coblock.report.result import Result
from coblock.runfile import AgentEntry, RunFile, coupling_tables
from coblock.session import session_of
from coblock.testing.transcript import Message, RecordingPort

_LATENCY, _LONGEST_DELAY, _LONGEST_PARTITION, _LONGEST_DOWNTIME = 0.01, 3.0, 20.0, 5.0
_MOST_UPSETS = 3  # partitions, and restarts of each side: a schedule must let the run end


@dataclass(frozen=True)
class Faults:
    """The chance of each fault, per message. The same `seed` gives the same faults.

    `drop` loses the message, `duplicate` sends it twice, and `delay` lets later ones overtake it.
    `partition` cuts its agent off for a while. `agent_restart` and `coordinator_restart` kill that
    side, and start it again. `drop_out` kills its agent for good, if a quorum would remain.
    """

    seed: int
    drop: float = 0.03
    delay: float = 0.05
    duplicate: float = 0.05
    partition: float = 0.005
    agent_restart: float = 0.01
    coordinator_restart: float = 0.005
    drop_out: float = 0.005


class Simulation(RecordingPort):
    """With `record`, every side keeps its records in that folder, beside the run's run.toml."""

    def __init__(
        self,
        faults: Faults,
        told: Disclosure,
        transcript: list[Message],
        injected: Counter[str],
        quorum: int | None = None,
        record: Path | None = None,
    ) -> None:
        super().__init__(transcript)
        self._faults, self._told, self._injected = faults, told, injected
        self._quorum, self._record = quorum, record
        self._random, self._upsets = random.Random(faults.seed), Counter[str]()
        self._cut_off: dict[str, float] = {}
        self._gone: set[str] = set()
        self._lives: dict[str | None, asyncio.Task[object]] = {}  # None is the coordinator
        self._arrivals: dict[tuple[str, bool], float] = {}
        self._saved: dict[Path, bytes] = {}  # the coordinator's files when it was killed

    async def solve(
        self, blocks: Mapping[str, Source], couplings: Mapping[str, Coupling], options: SolveOptions
    ) -> Result:
        method = methods.choose(options.get("method", "auto"), options.get("method_options", {}))
        masked = choose_privacy(options.get("privacy"), method, None) == "masked"
        keys = {name: KeyPair.generate() for name in blocks} if masked else {}
        self._launcher, self._parties = _Waiting(self), len(blocks)
        self._launcher.keys = KeyPair.generate() if masked else None
        terms = guards(keys, os.urandom(32))
        keepers = [
            asyncio.create_task(self._keep(name, blocks[name], terms.get(name))) for name in blocks
        ]
        try:
            with tempfile.TemporaryDirectory() as folder:
                self._checkpoint = Path(folder, "checkpoint")
                plan = self._run_file(self._record or Path(folder), list(blocks), keys, couplings)
                settings: SolveOptions = {"checkpoint": self._checkpoint, "record": self._record}
                result = await self._coordinate(plan, blocks, couplings, options | settings)
            if self._record:  # until each has heard of the end, or has given up
                await asyncio.wait(keepers)
            return result
        finally:
            for task in (everyone := [*keepers, *self._lives.values()]):
                task.cancel()
            await asyncio.gather(*everyone, return_exceptions=True)

    def _run_file(
        self,
        folder: Path,
        names: list[str],
        keys: Mapping[str, KeyPair],
        couplings: Mapping[str, Coupling],
    ) -> RunFile:
        own = self._launcher.keys.public if self._launcher.keys else None
        agents = {name: AgentEntry(None, keys[name].public if keys else None) for name in names}
        plan = RunFile(folder / "run.toml", {}, None, own, {}, agents, quorum=self._quorum)
        if self._record and own:
            import tomlkit

            for name, coupling in couplings.items():
                coupling.check(name)
            stated = {"coordinator_key": own} | ({"quorum": self._quorum} if self._quorum else {})
            listed = {name: {"key": entry.key} for name, entry in agents.items()}
            folder.mkdir(parents=True, exist_ok=True)
            tables = {"couplings": coupling_tables(couplings), "agents": listed}
            plan.path.write_text(tomlkit.dumps({**stated, **tables}), "utf-8")
        return plan

    async def _coordinate(
        self,
        plan: RunFile,
        blocks: Mapping[str, Source],
        couplings: Mapping[str, Coupling],
        options: SolveOptions,
    ) -> Result:
        while True:
            session = session_of(plan, blocks, launcher=self._launcher)
            try:
                life = asyncio.create_task(session.solve_async(couplings, **options))
                self._lives[None] = life
                await asyncio.wait([life])
                if not life.cancelled():
                    return life.result()
            finally:
                await session.close_async()
            # A killed process saves nothing on its way out.
            self._checkpoint.unlink(missing_ok=True)
            for path, data in self._saved.items():
                path.write_bytes(data)
            await asyncio.sleep(self._random.uniform(0, _LONGEST_DOWNTIME))

    async def _keep(self, name: str, source: Source, guard: Guard | None) -> None:
        if guard:
            guard = replace(guard, quorum=self._quorum)
        while name not in self._gone:
            journal = Journal(self._record, name, guard.keys) if self._record and guard else None
            participant = Participant(name, {name: source}, self._told, guard, journal=journal)
            try:
                agent = Agent(participant, self.link(name), worker=Worker())
                life = self._lives[name] = asyncio.create_task(agent.serve())
                await asyncio.wait([life])
                with contextlib.suppress(asyncio.CancelledError, NetworkError, BlockFailure):
                    life.result()
                    return
                if self._lives[None].done() and not self._lives[None].cancelled():
                    return participant.end(m.Stop("agent-failed", "It heard no end."), told=False)
            finally:
                if journal:
                    journal.close()
            await asyncio.sleep(self._random.uniform(0, _LONGEST_DOWNTIME))

    def carry(self, agent: str, upward: bool, data: bytes, deliver: Callable[[], None]) -> None:
        self.transcript.append(Message(agent, upward, data))
        loop = asyncio.get_running_loop()
        if self._upset("partition"):
            self._cut_off[agent] = loop.time() + self._random.uniform(0, _LONGEST_PARTITION)
        if self._upset("agent_restart"):
            self._lives[agent].cancel()
        spare = self._parties - len(self._gone) - (self._quorum or self._parties)
        if spare > 0 and self._faults.drop_out and self._strikes("drop_out"):
            self._gone.add(agent)
            self._lives[agent].cancel()
        if (
            None in self._lives
            and not self._lives[None].done()
            and self._upset("coordinator_restart")
        ):
            records = self._record.glob(f"*.coordinator{SUFFIX}") if self._record else ()
            files = filter(Path.exists, (self._checkpoint, *records))
            self._saved = {path: path.read_bytes() for path in files}
            self.close()
            self._lives[None].cancel()
        if loop.time() < self._cut_off.get(agent, 0.0) or self._strikes("drop"):
            return
        for _ in range(1 + self._strikes("duplicate")):
            delay = self._random.uniform(0, _LONGEST_DELAY) if self._strikes("delay") else 0.0
            arrival = loop.time() + _LATENCY + delay + 1e-9 * len(self.transcript)
            self._injected["reorder"] += arrival < self._arrivals.get((agent, upward), 0.0)
            self._arrivals[agent, upward] = arrival
            loop.call_at(arrival, deliver)

    def _strikes(self, fault: str) -> bool:
        struck = bool(self._random.random() < getattr(self._faults, fault))
        self._injected[fault] += struck
        return struck

    def _upset(self, fault: str) -> bool:
        struck = self._upsets[fault] < _MOST_UPSETS and self._strikes(fault)
        self._upsets[fault] += struck
        return struck


class _Waiting(Launcher):
    """The agents are the simulation's, and outlive each coordinator."""

    remote = True

    def __init__(self, port: Simulation) -> None:
        self._port = port

    async def start(self, agents: Placement, patience: float) -> Roster:
        return Roster(self._port, dict.fromkeys(agents), patience, 5 * patience)

    async def stop(self) -> None:
        """They are not its to stop."""
