"""A method's view of one solve: the problem's layout, the settings, and ways to ask the blocks."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from coblock.coordinator.membership.roster import Roster
from coblock.coordinator.problem.couplings import Coupling
from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.run.selection import Selection, Share, join, select, values_of
from coblock.coordinator.run.space import Space
from coblock.coordinator.status import Halt, Status
from coblock.coordinator.totals import Settlement
from coblock.protocols.arrays import Floats, Ints, Payload
from coblock.protocols.entrywise import questions
from coblock.protocols.entrywise.metric import Metric
from coblock.protocols.entrywise.operations import Jacobians, Vector
from coblock.protocols.errors import InputError, suggestion
from coblock.protocols.wire import messages as m


class Point(Struct, frozen=True):
    """Every block's answer to a prox question: the entries are optimal for it at `prices`.

    `values` are the entries that they gave for `target` under the penalty `rho`. It is not `exact`
    if a proximal term in x also pulled on the answer.
    """

    values: Floats
    target: Floats
    rho: Floats
    exact: bool = True

    @property
    def prices(self) -> Floats:
        return self.rho * (self.target - self.values)


class Run:
    """What a method is given to reach the blocks. The driver makes it.

    It asks the agents of `roster`, and its `layout` has the rows of the `couplings`. `rho` and
    `tol` are the user's options of those names.
    """

    masked = False
    at_hand = True  # its vectors are arrays, and not registers at the agents

    def __init__(
        self, roster: Roster, couplings: Mapping[str, Coupling], rho: float | None, tol: float
    ) -> None:
        self._roster = roster
        hosted = {name: member.blocks or () for name, member in roster.members.items()}
        self.infos = [info for infos in hosted.values() for info in infos]
        self.layout = Layout(self.infos, couplings)
        self.blocks = self.layout.blocks
        self.rho, self.tol = rho and float(rho), float(tol)
        self.residual = 1.0  # the larger of the last round's two
        self.imbalance = 1.0  # the primal one over the dual, as the stopping test weighs them
        self.lean = 1.0  # by which that test weighs the primal one more
        self.least_weights: Floats | float = 0.0  # by row, for a method that tunes ρ
        self.violation = 1.0  # of the couplings, as a share of the values, whatever ρ is
        self.accuracy = 0.0  # asked of the blocks; the driver ties it to the residuals
        self._agents = list(hosted)
        self._first_blocks = np.cumsum([0, *map(len, hosted.values())])
        starts = self.layout.starts[self._first_blocks].tolist()
        self._entries = dict(zip(self._agents, map(slice, starts, starts[1:]), strict=False))
        self.space = Space(self.layout)
        self.round = 0  # the number under which the blocks keep their answers
        self._kept = True  # every agent has said that it keeps them
        self._recent: deque[int] = deque(maxlen=2)  # the rounds whose answers they keep
        self._standing = 0  # the round of the answers that the blocks hold
        self._first_restarts = roster.restarts

    @cached_property
    def everyone(self) -> Selection:
        blocks = np.arange(len(self.blocks))
        return select(blocks, self.layout.starts, self._agents, self._first_blocks)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.blocks)}

    @property
    def restarts(self) -> int:
        return self._roster.restarts

    def numbers(self, blocks: Iterable[int | str] | Ints) -> Ints:
        return np.array([self._number(block) for block in blocks], np.int64)

    def select(self, blocks: Iterable[int | str] | Ints) -> Selection:
        """Blocks by number or name. Keep the result if it is used every round."""
        chosen = np.unique(self.numbers(blocks))
        return select(chosen, self.layout.starts, self._agents, self._first_blocks)

    async def prox(self, target: Floats, rho: Floats, of: Selection | None = None) -> Floats:
        """Each block's entries at `argmin f(x) + ½‖A x − target‖²_ρ`."""
        return values_of(await self._prox(target, Metric(rho), of, self.accuracy, self.round))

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

        def question(share: Share) -> m.Prox:
            own = replace(term, weights=term.weights[share.blocks])
            return m.Prox(target[share.entries], rho[share.entries], self.accuracy, own, self.round)

        self._note_round(self.round)
        replies = await self._ask(self.everyone, question)
        self._kept &= all(reply.kept for _, reply in replies)
        values = join([(s.agent, reply.values, s.entries) for s, reply in replies])
        return values, float(join([(s.agent, reply.moved, s.blocks) for s, reply in replies]).sum())

    # These take and return vectors of the run's `space`, so they serve masked runs too.

    async def answer(self, target: Vector, metric: Metric) -> Vector:
        """The prox of all blocks, as this round's answer."""
        return await self._prox_in(target, metric, self.accuracy, self.round)

    async def probe(self, target: Vector, metric: Metric, verified: bool = False) -> Vector:
        """The prox of all blocks, to the best accuracy, as a question on the side.

        With `verified`, it raises `Numerical` if a block cannot vouch for its answer.
        """
        return await self._prox_in(target, metric, 0.0, 0, verified)

    async def nearest_in(self, target: Vector, metric: Metric, verified: bool = False) -> Vector:
        return await self._vectors(
            None, lambda s: m.Nearest(target[s.entries], metric.rho[s.entries], verified)
        )

    async def jacobians(self, target: Vector, metric: Metric, smoothing: float) -> Jacobians:
        """Of the blocks' smoothed proxes, from those that can tell."""
        flat: list[Floats | None] = []
        for share, reply in await self._prox(target, metric, None, 0.0, 0, smoothing=smoothing):
            count = share.blocks.stop - share.blocks.start
            flat += [*(reply.jacobians or ()), *[None] * count][:count]
        return questions.jacobians(flat, self.layout.starts.tolist())

    async def rounding(self, target: Vector, metric: Metric) -> Vector:
        """The rounding error in that prox, from the blocks that can tell."""
        replies = await self._prox(target, metric, None, 0.0, 0, rounding=True)
        nothing = np.zeros(target.size)
        return join(
            [
                (s.agent, nothing[s.entries] if r.rounding is None else r.rounding, s.entries)
                for s, r in replies
            ]
        )

    async def units(self) -> Floats:
        """By row, the magnitude of the blocks' A."""
        return self.layout.unit

    def recall(self, name: str, otherwise: Vector) -> Vector:
        """The "values" or "prices" at which the parties of a masked run last settled."""
        return otherwise

    def tieable_rows(self) -> Ints:
        """A label for each row: a full metric may tie together rows with the same."""
        return np.zeros(self.layout.rows, np.int64)

    def forget(self) -> None:
        """Drop the instructions that wait for the agents, if the vectors are theirs."""

    def can_restore(self, number: int, cut_short: bool) -> bool:
        """Whether all blocks still hold their answers of that round, or have kept them."""
        standing = self._standing == number and not cut_short
        kept = self._kept and number in self._recent
        return self.restarts == self._first_restarts and (kept or standing)

    async def call(
        self, topic: str, payloads: Payload | Sequence[Payload], of: Selection | None = None
    ) -> list[Payload]:
        """The blocks' `answer(topic, payload)`, to one payload each or to one for them all."""

        def question(share: Share) -> m.Call:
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
        replies = await self._ask(None, lambda _: m.Call(topic, [payload], summed=True))
        first = replies[0][1].values
        whole = slice(0, 0 if first is None else first.size)
        total: Floats = np.sum([join([(s.agent, r.values, whole)]) for s, r in replies], axis=0)
        return total

    async def close(
        self, status: Status, solved: bool, point: Mapping[str, Vector], number: int
    ) -> Settlement:
        """End the solve at the answers of round `number`, or at the last if that is 0.

        `point` holds their "values" and "prices", if the method has any.
        """
        costs, solutions = await self.settle(
            status, solved, point.get("prices"), number * self._kept
        )
        known = solved and len(costs) == len(self.blocks)
        return Settlement(sum(costs.values()) if known else None, solutions)

    async def prepare(self, parameters: Mapping[str, Mapping[str, Floats]]) -> None:
        openings = {agent: m.Prepare({}) for agent in self._agents}
        for block, values in parameters.items():
            agent = np.searchsorted(self._first_blocks, self._number(block), side="right") - 1
            openings[self._agents[agent]].parameters[block] = dict(values)
        await self._roster.prepare(openings)

    async def settle(
        self, status: Status, solved: bool, prices: Floats | None, number: int = 0
    ) -> tuple[dict[str, float], dict[str, Payload]]:
        """Close the solve. Returns the costs and solutions that the agents chose to reveal."""
        costs: dict[str, float] = {}
        solutions: dict[str, Payload] = {}
        for share, reply in await self._ask(
            None,
            lambda s: m.Settle(
                status.value, solved, None if prices is None else prices[s.entries], number
            ),
        ):
            names = self.blocks[share.blocks]
            if reply.costs is not None and reply.costs.size == len(names):
                known = zip(names, reply.costs.tolist(), strict=True)
                costs.update((name, cost) for name, cost in known if np.isfinite(cost))
            if reply.payloads is not None and len(reply.payloads) == len(names):
                solutions.update(zip(names, reply.payloads, strict=True))
        return costs, solutions

    async def _prox_in(
        self, target: Vector, metric: Metric, accuracy: float, number: int, verified: bool = False
    ) -> Vector:
        return values_of(
            await self._prox(target, metric, None, accuracy, number, verified=verified)
        )

    async def _prox(
        self,
        target: Floats,
        metric: Metric,
        of: Selection | None,
        accuracy: float,
        number: int,
        smoothing: float = 0.0,
        rounding: bool = False,
        verified: bool = False,
    ) -> list[tuple[Share, m.Reply]]:
        def question(share: Share) -> m.Prox:
            own = m.Prox(target[share.entries], metric.rho[share.entries], accuracy, round=number)
            own.metric, own.rounding = questions.full_metric(metric, share.blocks), rounding
            own.verified = verified
            if smoothing:
                own.smoothing = smoothing
            return own

        self._note_round(number)
        replies = await self._ask(of, question)
        self._kept &= not number or all(reply.kept for _, reply in replies)
        return replies

    def _note_round(self, number: int) -> None:
        self._standing = number
        if number and number not in self._recent:
            self._recent.append(number)

    def _number(self, block: int | str | np.int64) -> int:
        if not isinstance(block, str):
            return int(block)
        if block not in self._numbers:
            raise InputError(f"There is no block {block!r}.{suggestion(block, self.blocks)}")
        return self._numbers[block]

    async def _ask(
        self, of: Selection | None, question: Callable[[Share], m.Question]
    ) -> list[tuple[Share, m.Reply]]:
        shares = (of or self.everyone).shares
        replies = await self._roster.ask({s.agent: (question(s), s.positions) for s in shares})
        return [(share, replies[share.agent]) for share in shares]

    async def _vectors(
        self, of: Selection | None, question: Callable[[Share], m.Question]
    ) -> Floats:
        return values_of(await self._ask(of, question))
