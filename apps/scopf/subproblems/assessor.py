"""What a dispatch leaves insecure among some outages, and the cuts that say so."""

from dataclasses import dataclass, field

import numpy as np

from coblock.apps.grid.dc import UndefinedFlows
from coblock.apps.scopf.model.cut import make_cut
from coblock.apps.scopf.model.outage import Outage, OutagedNetwork
from coblock.apps.scopf.model.study import TOLERANCE_MW, Study
from coblock.apps.scopf.subproblems.cache import Cache
from coblock.apps.scopf.subproblems.dense_lp import EXACT, DenseLp, Inexactness
from coblock.apps.scopf.subproblems.redispatch import Redispatcher
from coblock.apps.scopf.subproblems.screen import BranchScreen, InjectionScreen, Overloads
from coblock.extend import Floats, Ints, Payload, tally

# With no redispatch, a pair with a larger factor has a variable of its own in the base block. The
# rest, thousands around each full branch, share one a branch. An odd number, so that none ties.
_STRONG_FACTOR = 0.0517
_SCREENED, _CHECKED = "outages screened", "outages checked"
# The shared redispatch aims for the first of these margins that overloads no branch on the way.
_MARGINS = (0.08, 0.04, 0.02, 0.01)
_RELIEVE_ABOVE = 10  # exposed outages
_WORTH_DEFERRING = 2e6  # outages × branches: less takes no longer than the extra rounds would
# What one group of outages keeps between rounds: their bases and cures, and their factors.
_KEPT_BASES_BYTES, _KEPT_FACTORS_BYTES = 200_000_000, 200_000_000


@dataclass
class Assessment:
    pairs: list[tuple[Ints, Ints, Floats]] = field(default_factory=list)  # outages, branches, flows
    shortages: dict[int, float] = field(default_factory=dict)
    imbalances: dict[int, Floats] = field(default_factory=dict)  # by island
    cuts: list[Payload] = field(default_factory=list)

    deep: int = 0  # outages that could use the inexactness
    inconclusive: bool = False
    partial: bool = False  # some exposed outages were deferred

    def overloads(self) -> tuple[Ints, Ints, Floats]:
        none = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        outages, branches, flows = (np.concatenate(c) for c in zip(none, *self.pairs, strict=True))
        return outages, branches, flows


class Assessor:
    def __init__(
        self,
        study: Study,
        outages: list[Outage],
        share: float = 1.0,
        other: "Assessor | None" = None,
    ) -> None:
        """It may keep a `share` of what a group may. `other` is that of another period."""
        self._study, singles = study, []
        self._others: list[Outage] = []
        alike: dict[tuple[bool, int], list[tuple[Outage, int]]] = {}
        for outage in outages:
            if len(outage.branches) == 1 and not outage.units and not outage.dark:
                singles.append(outage)
            elif (bus := _point_of_loss(study, outage)) is None:
                self._others.append(outage)
            else:
                kind = outage.unbalances(study), int(study.network.island[bus])
                alike.setdefault(kind, []).append((outage, bus))
        if other and np.array_equal(other._study.limit, study.limit):
            self._screen: BranchScreen = other._screen  # nothing else of a period matters to it
        else:
            self._screen = BranchScreen(study, singles, share if other else 1.0)
        self._numbers = np.array([outage.number for outage in singles], np.int64)
        self._injection_screens = [
            (balancing, InjectionScreen(study, [o for o, _ in own], [bus for _, bus in own], share))
            for (balancing, _), own in alike.items()
        ]
        self._count, self._screened = len(outages), 0
        self._undefined: dict[int, Outage] = {}
        self._redispatchers: Cache[Redispatcher] = Cache(int(share * _KEPT_BASES_BYTES))
        self._outaged: Cache[OutagedNetwork] = Cache(int(share * _KEPT_FACTORS_BYTES))
        self._reliefs = {ramp: [DenseLp() for _ in _MARGINS] for ramp in (False, True)}

    def undefined(self) -> list[Outage]:
        """Once it has assessed: the outages that it leaves out, as reactances cancel after them."""
        singles = [self._screen.outages[i] for i in np.flatnonzero(self._screen.undefined)]
        return singles + list(self._undefined.values())

    def assess(
        self,
        dispatch: Floats,
        skip: frozenset[int] = frozenset(),
        inexactness: Inexactness = EXACT,
        suspects: frozenset[int] | None = None,
    ) -> Assessment:
        """Given `suspects`, it may defer the other outages that would need a redispatch."""
        study, assessment = self._study, Assessment()
        self._screened = 0
        for each in (self._screen, *(screen for _, screen in self._injection_screens)):
            each.on_progress = self._count_screened
        for stage in (_SCREENED, _CHECKED):
            tally(stage, 0, self._count)
        flows = study.network.flows(dispatch)
        reach = {balancing: study.reach(dispatch, balancing) for balancing in (False, True)}
        found = self._screen.overloads(flows)
        # Most outages only nudge a branch that is full already: one redispatch cures those.
        relieved: dict[bool, tuple[Floats, Floats]] = {}
        exposed = np.unique(found.outage)
        if study.preventive:
            assessment.pairs.append((self._numbers[found.outage], found.branch, found.flow))
            assessment.cuts, exposed = self._pair_cuts(found), exposed[:0]
        elif exposed.size > _RELIEVE_ABOVE:
            relieved[False] = self._relieve(False, dispatch, flows)
            exposed = np.intersect1d(exposed, self._screen.overloads(relieved[False][1]).outage)
        outages = [self._screen.outages[i] for i in exposed]
        for balancing, screen in self._injection_screens:
            exposed, ramp = (
                screen.exposed(dispatch, flows, *reach[balancing]),
                self._ramp(balancing),
            )
            if exposed.size > _RELIEVE_ABOVE and study.ramp_after(ramp).any():
                relieved[ramp] = relieved.get(ramp) or self._relieve(ramp, dispatch, flows)
                exposed = np.intersect1d(exposed, screen.exposed(*relieved[ramp], *reach[ramp]))
            outages += [screen.outages[i] for i in exposed]
        outages += self._others
        if suspects is not None:
            pressing = [outage for outage in outages if outage.number in suspects]
            if (len(outages) - len(pressing)) * flows.size > _WORTH_DEFERRING:
                outages, assessment.partial = pressing, True
        tally(_SCREENED, self._count, self._count)
        for done, outage in enumerate(outages, self._count - len(outages)):
            tally(_CHECKED, done, self._count)
            if outage.number not in skip and outage.number not in self._undefined:
                ramp = self._ramp(outage.unbalances(study))
                try:
                    self._recourse(
                        outage,
                        reach[ramp],
                        relieved.get(ramp, (dispatch, flows)),
                        inexactness,
                        assessment,
                    )
                except UndefinedFlows:
                    self._undefined[outage.number] = outage
        if not assessment.partial:
            self._redispatchers.end_round()
        self._outaged.end_round()
        return assessment

    def _count_screened(self, count: int) -> None:
        self._screened = min(self._screened + count, self._count - 1)  # some come twice
        tally(_SCREENED, self._screened, self._count)

    def _ramp(self, balancing: bool) -> bool:
        """True for the balancing ramp, if it differs."""
        return balancing and self._study.balancing_ramp is not self._study.ramp

    def _recourse(
        self,
        outage: Outage,
        reach: tuple[Floats, Floats],
        anchor: tuple[Floats, Floats],
        inexactness: Inexactness,
        assessment: Assessment,
    ) -> None:
        outaged = self._outaged.take(outage.number) or OutagedNetwork(self._study, outage)
        self._outaged.put(outage.number, outaged)
        reach = outaged.reach(*reach)
        if outaged.unbalanced and _falls_short(outaged, outaged.shortage(*reach), assessment):
            return
        redispatcher = self._redispatchers.take(outage.number) or Redispatcher()
        recourse = redispatcher.best(outaged, reach, anchor, inexactness)
        self._redispatchers.put(outage.number, redispatcher)
        if recourse.cuts:
            numbers = np.full(recourse.branches.size, outage.number)
            assessment.pairs.append((numbers, recourse.branches, recourse.flows))
            assessment.cuts += recourse.cuts
            assessment.deep += recourse.deep
            assessment.inconclusive |= recourse.inconclusive
            if recourse.imbalance is not None and recourse.imbalance.any():
                assessment.imbalances[outage.number] = recourse.imbalance

    def _relieve(self, ramp: bool, dispatch: Floats, flows: Floats) -> tuple[Floats, Floats]:
        study, relief = self._study, (dispatch, flows)
        reach = study.reach(dispatch, ramp)
        start = np.clip(dispatch, *reach), flows
        for margin, search in zip(_MARGINS, self._reliefs[ramp], strict=True):
            tighter = OutagedNetwork(study, Outage(-1, "", [], []), (1 - margin) * study.limit)
            recourse, after = search.best(tighter, reach, start, Inexactness(np.inf, True))
            if recourse:
                relief = recourse.dispatch, after
                if (np.abs(after) <= study.limit + TOLERANCE_MW).all():
                    break
        return relief

    def _pair_cuts(self, found: Overloads) -> list[Payload]:
        """With no redispatch, an overloaded branch is itself an exact cut."""
        limit, lost, signs = self._study.limit, self._screen.lost[found.outage], np.sign(found.flow)

        def cut(key: str, pairs: Ints) -> Payload:
            branch, sign = found.branch[pairs[0]], signs[pairs]
            weights = np.append(sign.sum(), sign * found.factor[pairs])
            worst = pairs[np.abs(found.flow[pairs]).argmax()]
            number = int(self._numbers[found.outage[worst]])
            branches, total = np.append(branch, lost[pairs]), pairs.size * limit[branch]
            return make_cut(key, number, branches, weights, total, np.array([float(pairs.size)]))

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


def _point_of_loss(study: Study, outage: Outage) -> int | None:
    """The one live bus at which the outage changes the injection, if that is all that it does."""
    network = study.network
    places = set(network.unit_bus[outage.units].tolist()).difference(outage.dark)
    if outage.branches != outage.links or len(outage.links) > 1:
        return None
    members = network.members.indices
    if members.size and np.isin([network.start[members], network.end[members]], outage.dark).any():
        return None  # an interface loses a branch
    for link in outage.links:
        places |= {int(network.start[link]), int(network.end[link])}.difference(outage.dark)
    return places.pop() if len(places) == 1 else None


def _falls_short(outaged: OutagedNetwork, shortage: Floats, assessment: Assessment) -> bool:
    short = np.flatnonzero(np.abs(shortage) > TOLERANCE_MW)
    for island in short:
        balance = np.sign(shortage) * (np.arange(shortage.size) == island)
        cut = outaged.cut("shortage", short[:0], shortage[:0], balance, f" short {island}")
        assessment.cuts.append(cut)
        assessment.shortages[outaged.outage.number] = float(np.abs(shortage).sum())
    return bool(short.size)
