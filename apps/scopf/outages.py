"""The outages' blocks. They know the network and the limits, and nothing of the costs."""

import numpy as np

from coblock import InputError
from coblock.apps.scopf.assessor import Assessment, Assessor
from coblock.apps.scopf.base import COUPLING
from coblock.apps.scopf.contingencies import Outage
from coblock.apps.scopf.redispatch import Outaged, OverloadProgram
from coblock.apps.scopf.study import Study
from coblock.extend import Floats, Oracle, Payload, touch

GROUP_PREFIX, SINGLE_PREFIX = "outages-", "outage-"


class OutageGroup(Oracle):
    """Judges a dispatch against its share of the outages, all at once."""

    def __init__(self, study: Study, outages: list[Outage]) -> None:
        self._study, self._outages = study, {outage.number: outage for outage in outages}
        self._assessor = Assessor(study, outages)
        self._last: tuple[bytes, Assessment] | None = None
        self.fingerprint = study.fingerprint([[o.number, o.branches, o.units] for o in outages])

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        raise InputError("It answers the methods 'cuts' and 'admm' only.")

    def answer(self, topic: str, payload: Payload) -> Payload:
        if topic == "screen":
            found = self._assessor.assess(payload["dispatch"], frozenset(payload["skip"].tolist()))
            return {
                "insecure": np.union1d(found.overloads()[0], list(found.shortages)).astype(np.int64)
            }
        if topic not in ("assess", "report"):
            return super().answer(topic, payload)
        dispatch = payload["dispatch"]
        if not self._last or self._last[0] != dispatch.tobytes():
            self._last = dispatch.tobytes(), self._assessor.assess(dispatch)
        found = self._last[1]
        _, branches, flows = found.overloads()
        excess = np.abs(flows) - self._study.limit[branches]
        totals = {"overload": float(excess.sum()), "shortage": float(sum(found.shortages.values()))}
        totals["worst"] = float(excess.max(initial=0.0))
        return {**totals, **({"cuts": found.cuts} if topic == "assess" else self._report(found))}

    def objective(self) -> float:
        """The base block accounts for the price of the overloads."""
        return 0.0

    def _report(self, found: Assessment) -> Payload:
        network, limits = self._study.network, self._study.limit.tolist()
        rows, ends = (
            network.branch_rows.tolist(),
            self._study.case.branch[:, :2].astype(int).tolist(),
        )
        overloads = [
            {
                "outage": self._outages[number].name,
                "branch": rows[branch] + 1,
                "from_bus": ends[rows[branch]][0],
                "to_bus": ends[rows[branch]][1],
                "flow_mw": flow,
                "limit_mw": limits[branch],
                "overload_mw": abs(flow) - limits[branch],
            }
            for number, branch, flow in zip(*(a.tolist() for a in found.overloads()), strict=True)
        ]
        shortages = [
            {"outage": self._outages[number].name, "shortage_mw": missing}
            for number, missing in found.shortages.items()
        ]
        return {"overloads": overloads, "shortages": shortages, "count": len(self._outages)}


class Contingency(Oracle):
    """The paper's block for one outage. Its entries are a base dispatch that it could live with.

    In the paper's terms they are `P^c − p^c + Δ`: its own dispatch, moved by at most the ramps.
    """

    def __init__(self, study: Study, outage: Outage) -> None:
        self._study, self._outage = study, outage
        self.touches = (touch(COUPLING, study.ramp.shape, None),)
        self._rigid = study.preventive and not outage.units  # its dispatch is the base's
        self._built: tuple[Outaged, OverloadProgram] | None = None

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        outaged, program = self._built = self._built or self._build()
        size, first = target.size, 0 if self._rigid else target.size
        curvature, slope = np.pad(rho, (first, 0)), np.pad(-rho * target, (first, 0))
        while solution := program.solve_with(curvature, slope):
            if not program.watch(outaged.flows(program.dispatch(solution))):
                return solution.x[first : first + size]
        return target  # no dispatch will do; `screen` goes on saying so

    def objective(self) -> float:
        return 0.0

    def _build(self) -> tuple[Outaged, OverloadProgram]:
        study, outaged = self._study, Outaged(self._study, self._outage)
        program, free = OverloadProgram(outaged, study.price), np.full(study.ramp.size, np.inf)
        program.set_reach(*outaged.reach(study.lower, study.upper))
        if self._rigid:
            return outaged, program
        base = program.add_columns(np.zeros(free.size), -free, free)
        ramp, values = study.ramp.copy(), np.tile([1.0, -1.0], (free.size, 1))
        ramp[self._outage.units] = np.inf
        program.add_rows(np.column_stack([base, program.units]), values, -ramp, ramp)
        return outaged, program
