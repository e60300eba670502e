"""The end of a solve: the blocks go back to the answer that counts, and the result takes it."""

from coblock.coordinator.method import WarmStart
from coblock.coordinator.problem.couplings import Agree
from coblock.coordinator.result import Resumption, RunResult
from coblock.coordinator.run.open import Run
from coblock.coordinator.stopping.residuals import consistent_prices
from coblock.coordinator.termination import Measured
from coblock.protocols.arrays import Floats


async def settle(
    run: Run, result: RunResult, best: Measured | None, solved: bool, cut_short: bool
) -> None:
    """Without a `best` answer, the blocks keep whatever they last held."""
    point, number = {}, 0
    if solved and best:
        answer, number = best.answer, best.number
        prices = consistent_prices(run.space, answer, best.summary)
        point = {"values": answer.values, "prices": prices}
        _report(run, result, best, {} if run.masked else point)
        if not run.can_restore(number, cut_short):
            await run.probe(answer.question.target, answer.question.metric)
            number = 0
    settlement = await run.close(result.status, solved, point, number)
    result.objective = settlement.objective
    result._receive(settlement.solutions)
    if best and point and settlement.by_entry:
        _report(run, result, best, settlement.by_entry)


def _report(run: Run, result: RunResult, best: Measured, point: dict[str, Floats]) -> None:
    """`point` is empty where the entries stay with the parties."""
    answer, centre, layout = best.answer, best.summary.centre, run.layout
    for name, shares in layout.shares.items():
        agree = isinstance(layout.couplings[name], Agree)
        if not agree:
            result.prices[name] = layout.spans[name].of(centre.copy())
        if point:
            result.values[name] = {b: span.of(point["values"]) for b, span in shares.items()}
        if point and agree:
            result.prices[name] = {b: span.of(point["prices"]) for b, span in shares.items()}
    own = None
    if not run.masked:
        own = WarmStart(answer.values.copy(), point["prices"].copy(), answer.question.metric.rho)
    result._resumption = Resumption(layout, own, answer.weights.by_row, centre)
