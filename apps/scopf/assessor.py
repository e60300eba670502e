"""What a dispatch leaves insecure among some outages, and the cuts that say so."""

from dataclasses import dataclass, field

import numpy as np

from coblock.apps.scopf.contingencies import Outage
from coblock.apps.scopf.cut import make_cut
from coblock.apps.scopf.redispatch import Outaged, OverloadProgram, Redispatcher
from coblock.apps.scopf.screen import Overloads, Screen
from coblock.apps.scopf.study import TOLERANCE_MW, Study
from coblock.extend import Floats, Ints, Payload

# With no redispatch, a pair with a larger factor has a variable of its own in the base block. The
# rest, thousands around each full branch, share one a branch. An odd number, so that none ties.
_STRONG_FACTOR = 0.0517
_RELIEF = 0.03  # of their limits: the margin that the shared redispatch tries to give all branches
_KEPT_NUMBERS = 30_000_000  # in the outages' factors and programs


@dataclass
class Assessment:
    pairs: list[tuple[Ints, Ints, Floats]] = field(default_factory=list)  # outages, branches, flows
    shortages: dict[int, float] = field(default_factory=dict)
    cuts: list[Payload] = field(default_factory=list)

    def overloads(self) -> tuple[Ints, Ints, Floats]:
        none = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        outages, branches, flows = (np.concatenate(c) for c in zip(none, *self.pairs, strict=True))
        return outages, branches, flows


class Assessor:
    def __init__(self, study: Study, outages: list[Outage]) -> None:
        self._study = study
        self._singles = [o for o in outages if len(o.branches) == 1 and not o.units]
        self._others = [o for o in outages if len(o.branches) != 1 or o.units]
        self._numbers = np.array([outage.number for outage in self._singles], np.int64)
        self._screen = Screen(study, np.array([o.branches[0] for o in self._singles], np.int64))
        self._redispatchers: dict[int, tuple[Outaged, Redispatcher]] = {}
        self._most_kept = max(
            100, _KEPT_NUMBERS // (study.limit.size + 100 * study.ramp.size + 20_000)
        )
        self._relief: OverloadProgram | None = None

    def exposed(self, dispatch: Floats) -> list[Outage]:
        """The outages that may need a redispatch."""
        found = self._screen.overloads(self._study.network.flows(dispatch))
        return [self._singles[i] for i in np.unique(found.outage)] + self._others

    def assess(self, dispatch: Floats, skip: frozenset[int] = frozenset()) -> Assessment:
        study, assessment = self._study, Assessment()
        low, high = study.reach(dispatch)
        anchor, flows = dispatch, study.network.flows(dispatch)
        found = self._screen.overloads(flows)
        exposed = np.unique(found.outage)
        if study.preventive:
            assessment.pairs.append((self._numbers[found.outage], found.branch, found.flow))
            assessment.cuts, exposed = self._pair_cuts(found), exposed[:0]
        elif exposed.size > 10:
            # Most of them only nudge a branch that is full already: one redispatch cures those.
            anchor, flows = self._relieve(low, high, flows)
            exposed = np.intersect1d(exposed, self._screen.overloads(flows).outage)
        for outage in [self._singles[i] for i in exposed] + self._others:
            if outage.number in skip:
                continue
            outaged, redispatcher = self._redispatcher(outage)
            reach = outaged.reach(low, high)
            if outage.units and self._falls_short(outage, outaged.shortage(*reach), assessment):
                continue
            remedy = redispatcher.best(*reach, anchor, flows)
            if remedy.cut:
                numbers = np.full(remedy.branches.size, outage.number)
                assessment.pairs.append((numbers, remedy.branches, remedy.flows))
                assessment.cuts.append(remedy.cut)
        return assessment

    def _redispatcher(self, outage: Outage) -> tuple[Outaged, Redispatcher]:
        kept = self._redispatchers
        if outage.number not in kept:
            if len(kept) >= self._most_kept:
                kept.popitem()  # the newest: asked in a cycle, the oldest is needed next
            outaged = Outaged(self._study, outage)
            kept[outage.number] = outaged, Redispatcher(outaged)
        return kept[outage.number]

    def _relieve(self, low: Floats, high: Floats, flows: Floats) -> tuple[Floats, Floats]:
        if self._relief is None:
            nothing, tighter = Outage(-1, "", [], []), (1 - _RELIEF) * self._study.limit
            self._relief = OverloadProgram(Outaged(self._study, nothing, tighter))
        self._relief.watch(flows)
        self._relief.set_reach(low, high)
        solution, flows = self._relief.solve_fully()
        return self._relief.dispatch(solution), flows

    def _falls_short(self, outage: Outage, shortage: Floats, assessment: Assessment) -> bool:
        short = np.flatnonzero(np.abs(shortage) > TOLERANCE_MW)
        for island in short:
            balance = np.sign(shortage) * (np.arange(shortage.size) == island)
            key, nothing = f"{outage.number} short {island}", (short[:0], shortage[:0])
            cut = make_cut(
                key, outage.number, *nothing, 0.0, balance=balance, lost_units=outage.units
            )
            assessment.cuts.append(cut)
            assessment.shortages[outage.number] = float(np.abs(shortage).sum())
        return bool(short.size)

    def _pair_cuts(self, found: Overloads) -> list[Payload]:
        """With no redispatch, an overloaded branch is itself an exact cut."""
        limit, lost, signs = self._study.limit, self._screen.lost[found.outage], np.sign(found.flow)

        def cut(key: str, pairs: Ints) -> Payload:
            branch, sign = found.branch[pairs[0]], signs[pairs]
            weights = np.append(sign.sum(), sign * found.factor[pairs])
            worst = pairs[np.abs(found.flow[pairs]).argmax()]
            number = int(self._numbers[found.outage[worst]])
            branches, total = np.append(branch, lost[pairs]), pairs.size * limit[branch]
            return make_cut(key, number, branches, weights, total)

        strong = np.abs(found.factor) > _STRONG_FACTOR
        cuts = [
            cut(f"{self._numbers[found.outage[pair]]} on {found.branch[pair]}", np.array([pair]))
            for pair in np.flatnonzero(strong)
        ]
        weak = np.flatnonzero(~strong)
        weak = weak[np.lexsort((-np.abs(found.flow[weak]), found.branch[weak]))]
        for pairs in (
            np.split(weak, np.flatnonzero(np.diff(found.branch[weak])) + 1) if weak.size else ()
        ):
            key = f"from {self._numbers[0]} on {found.branch[pairs[0]]}"
            # The worst alone, the worst few, and all: the function has a kink for each.
            counts = {pairs.size, *(4**power for power in range(8) if 4**power < pairs.size)}
            cuts += [cut(key, pairs[:count]) for count in sorted(counts)]
        return cuts
