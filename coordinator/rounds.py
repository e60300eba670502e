"""The one loop that runs every method: its steps, their judging, the history and checkpoints."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from coblock.coordinator.method import Method, Progress, WarmStart
from coblock.coordinator.methods.auto.iteration import Tuned
from coblock.coordinator.result import Round, RunResult
from coblock.coordinator.run.open import Run
from coblock.coordinator.run.resident import ResidentRun
from coblock.coordinator.settings import Settings
from coblock.coordinator.settlement import entries_of
from coblock.coordinator.state.continuation import Continuation
from coblock.coordinator.state.warm_start import warm_start
from coblock.coordinator.status import Halt, Numerical, Restarted, Status
from coblock.coordinator.termination import Termination
from coblock.protocols.errors import counted


class Rounds:
    """Those of one solve, which began at the time `started`, among whichever parties."""

    def __init__(
        self, method: Method[Any], settings: Settings, files: Continuation, started: float
    ) -> None:
        self._method, self._settings, self._files, self._started = method, settings, files, started
        self.history: list[Round] = []
        self._earlier_rounds, self._earlier_seconds = 0, 0.0  # those in the checkpoint
        self.longest = 0.0  # seconds of a step
        self.gap: float | None = None
        self.inaccurate = False
        self.lost = False  # the agents no longer hold the last round's answer
        self.state: Any = None

    def begin(self, run: Run) -> None:
        """Among the parties of this run. Any earlier state was that of others."""
        self._run, self.termination = run, Termination(run, self._method)
        self.state, self.lost = None, bool(self.history)
        # What a checkpoint would hold, and after how many rounds: the state after the last round,
        # or before it if that ended the run. In a resident run, the last that was fetched.
        self._resumable: tuple[Any, int] = None, 0
        self._fetched = False

    def resume(self, state: Any, history: list[Round] | None) -> None:
        self.state = state
        if history is not None:
            self.history, self._earlier_rounds = history, len(history)
            self._earlier_seconds = history[-1].seconds if history else 0.0

    async def iterate(self) -> None:
        """Ends by raising `Halt`, also at the optimum."""
        most = self._settings.max_rounds
        while len(self.history) < self._earlier_rounds + most or self.lost:
            await self._round()
        progress = self.history[-1]
        judged_by_us = self._method.name != "auto" and self.termination.best
        advice = ", or use method 'auto'" if judged_by_us else ""
        raise Halt(
            Status.ROUND_LIMIT,
            f"Not converged after {counted(most, 'round')}: the residuals are "
            f"{progress.primal:.1e} and {progress.dual:.1e}. Allow more rounds{advice}.",
        )

    async def go_on_from(self, result: RunResult) -> bool:
        """Whether that optimum is to be made finer, now that its total cost is known."""
        settings = self._settings
        left: float = self._earlier_rounds + settings.max_rounds - len(self.history)
        if settings.time_limit:
            left = min(left, self._run.round * (settings.time_limit / self._seconds() - 1))
        # Agents that others have started hand in no solution, and take a settlement for the end.
        ours = len(result.solutions) == len(self._run.blocks)
        if result.status != Status.OPTIMAL or result.objective is None or not ours:
            return False
        if not (result._resumption and self.termination.goes_on_from(result.objective, left)):
            return False
        if isinstance(self._run, ResidentRun):  # its agents have made room for the solutions
            self.start_afresh()
            start = warm_start(self._run, result._resumption)
            self.state = await self._method.start(self._run, start)
        return True

    def _seconds(self) -> float:
        return time.monotonic() - self._started

    def start_afresh(self) -> None:
        """The agents have lost their vectors, and go on from the state alone."""
        self.lost = bool(self.termination.best) or self.lost
        self.state = self._resumable[0] if self._fetched else self.state
        self._run.forget()
        self._method.setup(self._run)
        self.termination.forget()

    def save(self, entries: WarmStart | None = None, spent: float = 0.0) -> None:
        """The `entries` complete the state of a resident run, which has only what is by row."""
        if not self._files.checkpoint:
            return
        if entries:
            w = entries.values - entries.prices / entries.rho
            whole = Tuned(w=w, rho=entries.rho, weights=entries.weights, centre=entries.centre)
            self._resumable, self._fetched = (whole, len(self.history)), True
        state, rounds = self._resumable
        self._files.save(state, self.history[:rounds], self.termination.resumption(), spent)

    async def _round(self) -> None:
        try:
            try:
                await self._advance()
            except Numerical:
                self._run.forget()
                if not (start := self.termination.recovery()):
                    raise
                self.state = await self._method.start(self._run, start)
        except Restarted:
            self.start_afresh()

    async def _advance(self) -> None:
        run, termination, started = self._run, self.termination, time.monotonic()
        self._note_state()
        run.round += 1
        self.state, found = await self._method.step(run, self.state)
        self.longest = max(self.longest, time.monotonic() - started)
        progress = found if isinstance(found, Progress) else await termination.measure(found)
        if self._method.figures and not run.masked and not isinstance(found, Progress):
            own = self._method.figures(run, found.values)
            progress = replace(progress, figures={**progress.figures, **own})
        seconds = self._earlier_seconds + self._seconds()
        self.history.append(_line(len(self.history) + 1, progress, seconds))
        self.gap, self.inaccurate, self.lost = _gap(progress), progress.inaccurate, False
        if termination.retuned:
            self.state = await self._retune(termination.retuned)
        if not progress.status:
            self._note_state()
            await self._save_if_due()
        callback = self._settings.callback
        stop = callback and callback(self.history[-1])
        if not isinstance(found, Progress):
            await termination.diagnose()
        if progress.status:
            raise Halt(progress.status, progress.message)
        if stop is True or stop is np.True_:
            raise Halt(Status.INTERRUPTED, "Stopped by the callback.")

    def _note_state(self) -> None:
        if not self._fetched:
            self._resumable = self.state, len(self.history)

    async def _save_if_due(self) -> None:
        if self._files.checkpoint and self._files.checkpoint.is_due():
            entries, best, started = None, self.termination.best, time.monotonic()
            if best and isinstance(self._run, ResidentRun):
                entries = await entries_of(self._run, best, best.answer.prices)
            self.save(entries, time.monotonic() - started if entries else 0.0)

    async def _retune(self, start: WarmStart) -> Any:
        if self._method.tunes_rho:
            return await self._method.start(self._run, start)
        raise Halt(
            Status.STALLED,
            "The costs are too small to show beside this rho, so the blocks have stopped short of "
            "the optimum. Use method 'auto', or a far smaller rho.",
        )


def _gap(progress: Progress) -> float | None:
    figures = progress.figures
    between = figures.get("upper_bound", np.inf) - figures.get("lower_bound", -np.inf)
    gap = abs(between) if progress.gap is None else progress.gap
    return float(gap) if np.isfinite(gap) else None


def _line(number: int, progress: Progress, seconds: float) -> Round:
    figures = {name: float(value) for name, value in progress.figures.items()}
    primal, dual = float(progress.primal), float(progress.dual)
    return Round(number, primal, dual, seconds, figures, progress.phase)
