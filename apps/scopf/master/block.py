"""The base block: the only one that holds the generation costs."""

import numpy as np

from coblock.apps.grid import columns as c
from coblock.apps.scopf.master.base_case import explain_base_case
from coblock.apps.scopf.master.program import Master
from coblock.apps.scopf.model.costs import Costs
from coblock.apps.scopf.model.dispatch import by_generator, describe_dispatch
from coblock.apps.scopf.model.study import COUPLING, TOLERANCE_MW, Study
from coblock.extend import BlockError, Floats, Oracle, Payload, touch

NAME = "base"


class Base(Oracle):
    """With `open_books` it tells the coordinator its bounds on the cost; otherwise only the gap."""

    def __init__(self, study: Study, costs: Costs, open_books: bool, coupled: bool) -> None:
        self._study, self._costs, self._open_books = study, costs, open_books
        self.touches = (touch(COUPLING, study.ramp.shape, None),) * coupled
        self.fingerprint = study.fingerprint(NAME)  # cuts hold whatever the costs are
        self._master: Master | None = None
        self._proximal_master: Master | None = None
        self._plain: tuple[Floats, float] | None = None
        self._outcome: Payload = {}

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        self._proximal_master = self._proximal_master or Master(self._study, self._costs)
        if not (found := self._proximal_master.solve((target, rho))):
            raise BlockError("its solver found the base case infeasible after all", "numerical")
        return found[0]

    def answer(self, topic: str, payload: Payload) -> Payload:
        if topic == "conclude":
            return self._conclude(payload)
        if topic != "optimise":
            return super().answer(topic, payload)
        if not (master := self._synchronised(payload)):
            return {"lacking": True}
        if not (found := master.solve(accuracy=payload["accuracy"])):
            sound = master.pool and Master(self._study, self._costs, "overload").solve()
            return {"infeasible": "" if sound else explain_base_case(self._study)}
        dispatch, bound = found
        if master.goal == "cost" and not master.pool:
            self._plain = self._plain or found
        merits = [self._merit(master, **point) for point in payload["points"]]
        scale = max(abs(bound), 1.0 if master.goal == "cost" else 100 * TOLERANCE_MW)
        reply = {
            "dispatch": dispatch,
            "gaps": [(merit - bound) / scale for merit in merits],
            "kept": np.array(list(master.pool), np.int64),
            "endless": self.endless(dispatch) if master.goal == "cost" else "",
        }
        if self._open_books or master.goal != "cost":
            reply["bounds"] = [bound, min(merits, default=np.inf)]
        return reply

    def settle(self, solved: bool) -> Payload:
        return self._outcome if solved else {}

    def objective(self) -> float | None:
        return self._outcome.get("objective")

    def _synchronised(self, payload: Payload) -> Master | None:
        """Its program is only a cache of the coordinator's cuts. None if it lacks some."""
        if not self._master or self._master.goal != payload["goal"]:
            self._master = Master(self._study, self._costs, payload["goal"])
        self._master.add_cuts(payload["cuts"])
        return self._master if self._master.pool.keys() >= set(payload["held"].tolist()) else None

    def _merit(
        self,
        master: Master,
        dispatch: Floats,
        overload: float,
        shortage: float,
        imbalance: float = 0.0,
    ) -> float:
        if master.goal == "shortage":
            return shortage
        if shortage or (overload and master.goal == "cost" and self._study.price is None):
            return np.inf
        if master.goal == "overload":
            return overload
        return self._costs.of(dispatch) + self._study.penalty(overload, imbalance)

    def endless(self, dispatch: Floats) -> str:
        """A unit with no limit that has run to the number which stands in for one."""
        study, network = self._study, self._study.network
        limits = np.zeros((dispatch.size, 2))
        limits[: network.generators] = study.case.gen[network.unit_rows][:, [c.PMIN, c.PMAX]]
        lines = study.case.dcline[network.dc_line_rows]
        limits[network.terminals[:, 0]] = lines[:, [c.DC_PMAX, c.DC_PMIN]]
        far = np.isinf(limits[:, 1]) & (dispatch > 0.99 * study.upper)
        far |= np.isinf(limits[:, 0]) & (dispatch < 0.99 * study.lower)
        return network.unit_name(int(far.argmax())) if far.any() else ""

    def outcome(self, dispatch: Floats, overload: float, imbalance: float) -> Payload:
        """The costs of a dispatch, beside those of plain OPF."""
        study = self._study
        plain = self._plain or Master(study, self._costs).solve()
        assert plain
        outcome = {
            "objective": self._costs.of(dispatch) + study.penalty(overload, imbalance),
            "generation_cost": self._generation_cost(dispatch),
            "dispatch_mw": by_generator(study, dispatch),
            "plain_dispatch": plain[0],
            "plain_cost": self._generation_cost(plain[0]),
        }
        return outcome | ({"units": dispatch} if dispatch.size > study.network.generators else {})

    def _generation_cost(self, dispatch: Floats) -> float:
        unshed = dispatch.copy()
        unshed[self._study.network.sheds] = 0.0
        return self._costs.of(unshed)

    def _conclude(self, payload: Payload) -> Payload:
        if not (master := self._synchronised(payload)):
            return {"lacking": True}
        self._outcome = self.outcome(
            payload["dispatch"], payload["overload"], payload.get("imbalance", 0.0)
        )
        if payload["priced"] and master.solve():
            prices, binding = master.shadow_prices()
            self._outcome |= {"nodal_prices": prices, "binding": np.array(list(binding), np.int64)}
            self._outcome["binding_weights"] = np.array(list(binding.values()))
        return describe_dispatch(self._study, payload["dispatch"])
