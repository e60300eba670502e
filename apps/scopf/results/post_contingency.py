"""What follows each outage at the final dispatch. Computed on request, as it can take a while."""

from dataclasses import dataclass

import numpy as np

from coblock.apps.grid.dc import UndefinedFlows
from coblock.apps.scopf.model.outage import Outage, OutagedNetwork
from coblock.apps.scopf.model.study import TOLERANCE_MW, Study
from coblock.apps.scopf.subproblems.sparse_lp import OverloadProgram
from coblock.extend import Floats, Ints

_MOVEMENT_PRICE = 1e6  # a MW of overload outweighs so many MW of redispatch
_IMBALANCE_PRICE = 1e3  # under hard limits it ranks between the two


@dataclass(frozen=True)
class PostContingency:
    redispatch: dict[int, tuple[Ints, Floats]]  # by outage: the units that move, and how far
    worst_flows: Floats  # by branch, over all outages, after their redispatch
    worst_outage: Ints  # -1 without outages


def analyse_outages(study: Study, outages: list[Outage], dispatch: Floats) -> PostContingency:
    flows = study.network.flows(dispatch)
    reaches = {balancing: study.reach(dispatch, balancing) for balancing in (False, True)}
    outcome = PostContingency({}, np.zeros(flows.size), np.full(flows.size, -1))
    for outage in outages:
        outaged = OutagedNetwork(study, outage)
        try:
            after = outaged.after(flows)
        except UndefinedFlows:
            continue
        if outaged.unbalanced or (not study.preventive and outaged.overloaded(after).size):
            reach = outaged.reach(*reaches[outaged.unbalanced])
            if np.abs(outaged.shortage(*reach)).max() > TOLERANCE_MW:
                continue  # nothing balances, so there are no flows
            move, after = _least_movement(outaged, dispatch, reach, after)
            if (moved := np.flatnonzero(np.abs(move) > 0.1 * TOLERANCE_MW)).size:
                outcome.redispatch[outage.number] = moved, move[moved]
        worse = np.abs(after) > np.abs(outcome.worst_flows)
        outcome.worst_flows[worse], outcome.worst_outage[worse] = after[worse], outage.number
    return outcome


def _least_movement(
    outaged: OutagedNetwork, dispatch: Floats, reach: tuple[Floats, Floats], after: Floats
) -> tuple[Floats, Floats]:
    """Among the redispatches with the least overload, one that moves the fewest MW."""
    study = outaged.study
    imbalance_price = _MOVEMENT_PRICE * study.imbalance_weight if study.price else _IMBALANCE_PRICE
    # What is raised and what is lowered differ by a constant, so only the first is priced.
    program = OverloadProgram(outaged, _MOVEMENT_PRICE, imbalance_price, origin=dispatch)
    program.set_reach(*reach)
    if not outaged.unbalanced:
        program.watch(after)
    solution, flows = program.solve_fully()
    return (program.dispatch(solution) - dispatch)[: outaged.network.generators], flows
