"""An agent's running of a coordinator's steps: operations on its registers, and questions between.

An instruction is `[result, name, arguments]`, and a register is a number.
"""

from collections.abc import Generator, Sequence
from itertools import groupby
from typing import Any

from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.entrywise import questions
from coblock.protocols.entrywise.checks import LITERALS, WITHOUT_MASKS, check_step
from coblock.protocols.entrywise.metric import Metric
from coblock.protocols.entrywise.registers import (
    FUNCTIONS,
    Instruction,
    Registers,
    Summands,
    joined,
)
from coblock.protocols.entrywise.sections import Section, sections_by_row
from coblock.protocols.wire import messages as m
from coblock.protocols.wire.rows import Shape, entry_starts, entry_units

Asking = Generator[m.Question, m.Reply, Summands]


class _Part:
    def __init__(self, blocks: Sequence[m.BlockInfo], registers: Registers) -> None:
        self.blocks, self._registers = blocks, registers
        self._settled: dict[str, Floats] = {}  # from one solve to the next
        self._penalty: tuple[int, Floats, m.FullMetric | None] | None = None  # the last one asked

    def _round_of(self, register: int, common: Payload) -> int:
        """The number under which the blocks keep the answer in that register. Zero is none."""
        raise NotImplementedError

    def _carry_out(self, common: Payload) -> Asking:
        summands, registers = Summands(), self._registers
        instructions = common.get("instructions", ())
        last_uses = _last_uses(instructions, common.get("free", ()))
        registers.drop(last_uses.pop(-1, ()))
        for plain, stretch in groupby(
            enumerate(instructions), lambda pair: pair[1][1] in FUNCTIONS
        ):
            if plain:
                registers.operate(stretch, last_uses, summands)
                continue
            for position, instruction in stretch:
                answer = yield from self._ask(instruction, common)
                registers.put(instruction[0], WITHOUT_MASKS[instruction[1]][1], answer)
                registers.drop(last_uses.get(position, ()))
        return summands

    def _ask(
        self, instruction: Instruction, common: Payload
    ) -> Generator[m.Question, m.Reply, Any]:
        """The instructions that need the blocks, or what is known of them."""
        (result, name, arguments), registers = instruction, self._registers
        if name == "units":
            return entry_units(self.blocks)
        if name == "recall":
            return self._settled.get(arguments[0], registers.vector(arguments[1]))
        target, verified = registers.vector(arguments[0]), result in common.get("verified", ())
        rho, full = self._whole(registers.by_section(arguments[1]))
        if name == "nearest":
            return (yield m.Nearest(target, rho, verified)).values
        question = m.Prox(target, rho, metric=full, verified=verified)
        if name == "prox":
            question.accuracy, question.round = float(arguments[2]), self._round_of(result, common)
            return (yield question).values
        if name == "jacobians":
            question.smoothing = float(arguments[2])
            flat = (yield question).jacobians or ()
            return [
                questions.jacobians(flat[s.blocks], s.starts.tolist()) for s in registers.sections
            ]
        question.rounding = True
        return (yield question).rounding

    def _whole(self, metrics: Sequence[Metric]) -> tuple[Floats, m.FullMetric | None]:
        """The sections' metrics, as the blocks take them."""
        if not self._penalty or self._penalty[0] != metrics[0].number:
            counts = [own.blocks.stop - own.blocks.start for own in self._registers.sections]
            self._penalty = None  # for the sake of the memory
            rho = joined([metric.rho for metric in metrics])
            self._penalty = metrics[0].number, rho, questions.joined_metric(metrics, counts)
        return self._penalty[1:]


class LocalPart(_Part):
    """A masked party's. Vectors come and go by entry, and it has a single section."""

    def __init__(self, blocks: Sequence[m.BlockInfo]) -> None:
        super().__init__(blocks, Registers([Section(slice(0, len(blocks)), entry_starts(blocks))]))
        self._spent = False

    def run(self, step: str, common: Payload, by_entry: dict[str, Floats]) -> Asking:
        """Yields questions for all its blocks, and is sent their replies.

        Raises `Refusal` before it has run anything, or not at all.
        """
        registers = self._registers
        check_step(step, common, by_entry, registers.public_parts())
        for name, vector in by_entry.items():
            registers.put(int(name), "Public", vector)
        self._spent = step == "settle"
        summands = yield from self._carry_out(common)
        if step == "settle":
            named = common.get("point", {})
            summands.private = self._settled = {
                name: registers.vector(named[name]) for name in named
            }
            # Asked again, a block with a flat cost could give another answer than the tested one.
            kept = self._round_of(named.get("values", -1), common)
            yield m.Settle(common["status"], common["solved"], self._settled.get("prices"), kept)
        return summands

    def open(self) -> None:
        """A settled solve keeps its registers until the next, as it may go on for more digits."""
        if self._spent:
            self._registers.drop(list(self._registers))

    def rounds_held(self) -> set[int]:
        """Those at whose answers the coordinator could still settle."""
        return {self._round_of(register, {}) for register in self._registers}

    def _round_of(self, register: int, common: Payload) -> int:
        return max(register + 1, 0)


class ResidentPart(_Part):
    """That of an agent with nothing to hide. Vectors come and go over its own `rows`."""

    def __init__(self, blocks: Sequence[m.BlockInfo], shapes: dict[str, Shape]) -> None:
        sections, self.rows = sections_by_row(blocks, shapes)
        super().__init__(blocks, Registers(sections, self.rows.size))

    def run(self, step: m.Operate) -> Asking:
        """As `LocalPart.run`."""
        registers = self._registers
        for name, vector in step.entries.items():
            registers.put(int(name), "Vector", vector)
        check_step("run", step.common, step.rows, registers.public_parts(), WITHOUT_MASKS)
        for name, vector in step.rows.items():
            registers.put(int(name), "Public", vector)
        return (yield from self._carry_out(step.common))

    def _round_of(self, register: int, common: Payload) -> int:
        return int(common.get("rounds", {}).get(str(register), 0))


def _last_uses(instructions: Sequence[Instruction], free: Sequence[int]) -> dict[int, list[int]]:
    """By position, the `free` registers that no later instruction needs; at −1, that none does."""
    last = dict.fromkeys(free, -1)
    for position, (result, name, arguments) in enumerate(instructions):
        for kind, given in zip(WITHOUT_MASKS[name][0], arguments, strict=True):
            if kind not in LITERALS and given in last:
                last[given] = position
        if result in last:
            last[result] = position
    by_position: dict[int, list[int]] = {}
    for register, position in last.items():
        by_position.setdefault(position, []).append(register)
    return by_position
