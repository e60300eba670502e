"""A method's view of one solve: the problem's layout, the settings, and ways to ask the blocks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from coblock.coordinator.masking import Seating
from coblock.coordinator.problem.couplings import Coupling
from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.roster import Roster
from coblock.coordinator.status import Halt, Status
from coblock.coordinator.totals import Settlement, Totals
from coblock.protocols import messages as m
from coblock.protocols.arrays import Floats, Ints, Payload
from coblock.protocols.errors import InputError, suggestion
from coblock.protocols.local import LocalPart, Summands


class Point(Struct, frozen=True):
    """Every block's answer to a prox question: the entries are optimal for it at `prices`."""

    values: Floats
    target: Floats
    rho: Floats
    exact: bool = True  # False when a proximal term in x also pulled on the answer

    @property
    def prices(self) -> Floats:
        return self.rho * (self.target - self.values)


@dataclass(frozen=True)
class _Share:
    """One agent's part of a selection."""

    agent: str
    positions: Ints | None
    blocks: slice
    entries: slice


@dataclass(frozen=True)
class Selection:
    """Some blocks, in rising order. Vectors for a selection run over its `entries` alone."""

    blocks: Ints
    entries: Ints
    shares: list[_Share]


class Run:
    def __init__(
        self, roster: Roster, couplings: Mapping[str, Coupling], rho: float | None, tol: float
    ) -> None:
        self._roster = roster
        hosted = {name: member.blocks or () for name, member in roster.members.items()}
        self.infos = [info for infos in hosted.values() for info in infos]
        self.layout = Layout(self.infos, couplings)
        self.blocks = self.layout.blocks
        self.rho, self.tol = rho and float(rho), float(tol)
        self.accuracy = 0.0  # asked of the blocks; the driver ties it to the residuals
        self._agents = list(hosted)
        self._first_blocks = np.cumsum([0, *map(len, hosted.values())])
        self._numbers = {name: number for number, name in enumerate(self.blocks)}
        self.everyone = self.select(range(len(self.blocks)))
        self._masking = roster.masking
        self.masked = roster.masking is not None
        if self._masking:
            starts = self.layout.starts[self._first_blocks].tolist()
            entries = dict(zip(self._agents, map(slice, starts, starts[1:]), strict=False))
            self._masking.seat(Seating(self.layout, entries))
        self._settlement = Settlement(None, {})

    @property
    def local(self) -> LocalPart:
        """The local part of all entries. Only in an open run does the coordinator have it."""
        if self._roster.local is None:
            self._roster.local = LocalPart(self.infos)
        return self._roster.local

    @property
    def questions(self) -> int:
        return self._roster.exchanges

    @property
    def restarts(self) -> int:
        return self._roster.restarts

    def numbers(self, blocks: Iterable[int | str] | Ints) -> Ints:
        return np.array([self._number(block) for block in blocks], np.int64)

    def select(self, blocks: Iterable[int | str] | Ints) -> Selection:
        """Blocks by number or name. Keep the result if it is used every round."""
        chosen = np.unique(self.numbers(blocks))
        starts = self.layout.starts
        sizes = starts[chosen + 1] - starts[chosen]
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        entries = np.repeat(starts[chosen] - offsets[:-1], sizes) + np.arange(offsets[-1])
        cuts = np.searchsorted(chosen, self._first_blocks)
        shares = []
        for agent in np.flatnonzero(np.diff(cuts)):
            low, high = int(cuts[agent]), int(cuts[agent + 1])
            first, end = self._first_blocks[agent : agent + 2]
            positions = None if high - low == end - first else chosen[low:high] - first
            part = slice(int(offsets[low]), int(offsets[high]))
            shares.append(_Share(self._agents[agent], positions, slice(low, high), part))
        return Selection(chosen, entries, shares)

    async def prox(self, target: Floats, rho: Floats, of: Selection | None = None) -> Floats:
        """Each block's entries at `argmin f(x) + ½‖A x − target‖²_ρ`."""
        return await self._vectors(
            of, lambda share: m.Prox(target[share.entries], rho[share.entries], self.accuracy)
        )

    async def point(self, target: Floats, rho: Floats) -> Point:
        """`prox` of all blocks, in the form that the driver judges."""
        return Point(await self.prox(target, rho), target, rho)

    async def nearest(self, target: Floats, rho: Floats) -> Floats:
        """`prox` of all blocks without their costs."""
        return await self._vectors(None, lambda s: m.Nearest(target[s.entries], rho[s.entries]))

    async def project(self, vector: Floats, rho: Floats, of: Selection) -> Floats:
        """Each block's part of `vector`, projected on the range of its A."""
        return await self._vectors(of, lambda s: m.Project(vector[s.entries], rho[s.entries]))

    async def prox_near(
        self, target: Floats, rho: Floats, term: m.Proximal
    ) -> tuple[Floats, float]:
        """`prox` of all blocks with a proximal term in x, and twice that term's total."""

        def question(share: _Share) -> m.Prox:
            own = replace(term, weights=term.weights[share.blocks])
            return m.Prox(target[share.entries], rho[share.entries], self.accuracy, own)

        replies = await self._ask(self.everyone, question)
        values = _join([(s.agent, reply.values, s.entries) for s, reply in replies])
        return values, float(
            _join([(s.agent, reply.moved, s.blocks) for s, reply in replies]).sum()
        )

    async def call(
        self, topic: str, payloads: Payload | Sequence[Payload], of: Selection | None = None
    ) -> list[Payload]:
        """The blocks' `answer(topic, payload)`, to one payload each or to one for them all."""

        def question(share: _Share) -> m.Call:
            own = [payloads] if isinstance(payloads, dict) else list(payloads[share.blocks])
            return m.Call(topic, own)

        answers: list[Payload] = []
        for share, reply in await self._ask(of, question):
            answers += reply.payloads or []
            if len(answers) != share.blocks.stop:
                raise Halt(Status.AGENT_FAILED, f"Agent {share.agent!r} answered for other blocks.")
        return answers

    async def total(self, topic: str, payload: Payload) -> Floats:
        """The sum of all blocks' `summand(topic, payload)`, as a flat vector."""
        if self._masking:
            return (await self._masking.totals(m.Order("sum", topic, payload), [])).sums["total"]
        replies = await self._ask(None, lambda _: m.Call(topic, [payload], summed=True))
        first = replies[0][1].values
        whole = slice(0, 0 if first is None else first.size)
        total: Floats = np.sum([_join([(s.agent, r.values, whole)]) for s, r in replies], axis=0)
        return total

    async def totals(self, step: str, common: Payload, by_row: Mapping[str, Floats]) -> Totals:
        """Run a step of every party's local part, and add up what it returns.

        A masked run raises `Restarted` if the local parts had to be made afresh.
        """
        if self._masking:
            order = m.Order("step", step, common, list(by_row))
            return await self._masking.totals(order, list(by_row.values()))
        summands = await self._run_local(step, common, by_row)
        added = {name: self.layout.total(own) for name, own in summands.by_entry.items()}
        return Totals(summands.sums, added)

    async def conclude(
        self, step: str, common: Payload, by_row: Mapping[str, Floats]
    ) -> Settlement:
        """Close the solve by a step that yields `Settle`. It may raise `Restarted` too."""
        if not self._masking:
            self._settlement = Settlement(None, {})
            private = (await self._run_local(step, common, by_row)).private
            return Settlement(self._settlement.objective, self._settlement.solutions, private)
        order = m.Order("conclude", step, common, list(by_row))
        (cost,) = (await self._masking.totals(order, list(by_row.values()))).sums["cost"].tolist()
        handed, private = self._masking.handovers(), {}
        solutions: dict[str, Payload] = {}
        for agent, handover in handed.items():
            member = self._roster.members[agent]
            member.seconds = handover.seconds
            solutions.update(
                zip((b.name for b in member.blocks or ()), handover.solutions, strict=True)
            )
        if len(handed) == len(self._agents):
            pieces = [handed[agent].by_entry for agent in self._agents]
            private = {name: np.concatenate([own[name] for own in pieces]) for name in pieces[0]}
        return Settlement(cost if np.isfinite(cost) else None, solutions, private)

    async def prepare(self, parameters: Mapping[str, Mapping[str, Floats]]) -> None:
        openings = {agent: m.Prepare({}) for agent in self._agents}
        for block, values in parameters.items():
            agent = np.searchsorted(self._first_blocks, self._number(block), side="right") - 1
            openings[self._agents[agent]].parameters[block] = dict(values)
        await self._roster.prepare(openings)

    async def settle(
        self, status: Status, solved: bool, prices: Floats | None
    ) -> tuple[dict[str, float], dict[str, Payload]]:
        """Close the solve. Returns the costs and solutions that the agents chose to reveal."""
        costs: dict[str, float] = {}
        solutions: dict[str, Payload] = {}
        for share, reply in await self._ask(
            None,
            lambda s: m.Settle(status.value, solved, None if prices is None else prices[s.entries]),
        ):
            names = self.blocks[share.blocks]
            if reply.costs is not None and reply.costs.size == len(names):
                known = zip(names, reply.costs.tolist(), strict=True)
                costs.update((name, cost) for name, cost in known if np.isfinite(cost))
            if reply.payloads is not None and len(reply.payloads) == len(names):
                solutions.update(zip(names, reply.payloads, strict=True))
        return costs, solutions

    async def _run_local(
        self, step: str, common: Payload, by_row: Mapping[str, Floats]
    ) -> Summands:
        by_entry = {name: self.layout.spread(vector) for name, vector in by_row.items()}
        steps = self.local.run(step, common, by_entry)
        try:
            question = next(steps)
            while True:
                question = steps.send(await self._put(question))
        except StopIteration as end:
            summands: Summands = end.value
            return summands

    async def _put(self, question: m.Question) -> m.Reply:
        """A question of the local part, cut up among the agents."""
        if isinstance(question, m.Settle):
            status = Status(question.status)
            costs, solutions = await self.settle(status, question.solved, question.prices)
            known = question.solved and len(costs) == len(self.blocks)
            self._settlement = Settlement(sum(costs.values()) if known else None, solutions)
            return m.Reply(0, 0)
        assert isinstance(question, m.Prox | m.Nearest | m.Project)
        whole, rho = question, question.rho
        assert rho is not None
        values = await self._vectors(
            None, lambda s: replace(whole, target=whole.target[s.entries], rho=rho[s.entries])
        )
        return m.Reply(0, 0, values=values)

    def _number(self, block: int | str | np.int64) -> int:
        if not isinstance(block, str):
            return int(block)
        if block not in self._numbers:
            raise InputError(f"There is no block {block!r}.{suggestion(block, self.blocks)}")
        return self._numbers[block]

    async def _ask(
        self, of: Selection | None, question: Callable[[_Share], m.Question]
    ) -> list[tuple[_Share, m.Reply]]:
        shares = (of or self.everyone).shares
        replies = await self._roster.ask({s.agent: (question(s), s.positions) for s in shares})
        return [(share, replies[share.agent]) for share in shares]

    async def _vectors(
        self, of: Selection | None, question: Callable[[_Share], m.Question]
    ) -> Floats:
        replies = await self._ask(of, question)
        return _join([(share.agent, reply.values, share.entries) for share, reply in replies])


def _join(pieces: list[tuple[str, Floats | None, slice]]) -> Floats:
    """The agents' vectors as one. Nobody is trusted to have checked its own."""
    joined = np.empty(pieces[-1][2].stop if pieces else 0)
    for agent, vector, part in pieces:
        size, expected = 0 if vector is None else vector.size, part.stop - part.start
        if vector is None or size != expected:
            wrong = (
                f"Agent {agent!r} answered with the wrong shape: {size} numbers, not {expected}."
            )
            raise Halt(Status.AGENT_FAILED, wrong)
        joined[part] = vector
    if not np.isfinite(joined).all():
        agent = next(agent for agent, _, part in pieces if not np.isfinite(joined[part]).all())
        raise Halt(Status.AGENT_FAILED, f"Agent {agent!r} answered NaN or infinity.")
    return joined
